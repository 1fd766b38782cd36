"""Tell the settings that Lightning and PyTorch refuse from the errors in a user's own code."""

import textwrap
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.fabric.utilities.exceptions import MisconfigurationException

from lightning_admm.errors import SetupError
from lightning_admm.integration.internals import is_refusal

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
        callers = (frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__))
        if str(error).startswith("Error(s) in loading state_dict") and "restore_model" in callers:
            first = textwrap.shorten(str(error).splitlines()[1], 300)
            raise SetupError(
                f"The checkpoint does not fit this model: {first} Use the config.yaml of its run."
            ) from error
        raise


class _Carried(BaseException):
    """Holds an error, and is no `Exception`, so that no handler on the way takes it."""


@contextmanager
def carried() -> Iterator[None]:
    """Send any error of this block unchanged to the enclosing `delivered`."""
    try:
        yield
    except Exception as error:
        raise _Carried(error) from error


@contextmanager
def delivered() -> Iterator[None]:
    """Raise the error that a `carried` block sent."""
    try:
        yield
    except _Carried as carrier:
        error = carrier.args[0]
        raise error from error.__cause__
