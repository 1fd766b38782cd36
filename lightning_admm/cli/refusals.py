"""Telling the errors with which Lightning and PyTorch refuse a setting from real faults."""

import textwrap
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.fabric.utilities.exceptions import MisconfigurationException

from lightning_admm.errors import SetupError
from lightning_admm.integration.endings import is_refusal

_FRAMEWORKS = ("lightning", "torch", "torchmetrics")


@contextmanager
def blaming_settings(kind: type) -> Iterator[None]:
    """Treat a refusal by one of Lightning's or PyTorch's constructors as the user's mistake."""
    try:
        yield
    except (ImportError, MisconfigurationException, TypeError, ValueError) as error:
        if kind.__module__.partition(".")[0] not in _FRAMEWORKS:
            raise
        raise SetupError(f"{kind.__name__} refuses its settings: {error}") from error


@contextmanager
def lightning_refusals() -> Iterator[None]:
    """Treat what Lightning refuses during a run as the user's mistake."""
    try:
        yield
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        if is_refusal(error) and not isinstance(error, SetupError):
            raise SetupError(str(error).strip()) from error
        if str(error).startswith("Error(s) in loading state_dict") and _is_restoring(error):
            first = textwrap.shorten(str(error).splitlines()[1], 300)
            raise SetupError(
                f"The checkpoint does not fit this model: {first} Use the config.yaml of its run."
            ) from error
        raise


def _is_restoring(error: Exception) -> bool:
    return any(frame.f_code.co_name == "restore_model" for frame, _ in traceback.walk_tb(error.__traceback__))
