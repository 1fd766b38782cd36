"""How errors and warnings read in a terminal."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning_admm.errors import ADMMError, ADMMWarning

# Advice from dependencies that a user of this command cannot act on, or that does not apply to it.
_NOISE = (
    r".*does not have many workers",
    r".*isinstance\(treespec, LeafSpec\)",
    r"Experiment logs directory .* exists and is not empty",
)


def plain_message(error: ADMMError) -> str:
    """The error's own words, without the traceback that a DataLoader worker puts around them."""
    return re.split(rf"^lightning_admm\.errors\.{type(error).__name__}: ", str(error), flags=re.M)[-1].strip()


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print the library's warnings without a source line, and drop known noise and advertisements."""
    notices = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    original = warnings.formatwarning

    def format_warning(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, line: str | None = None
    ) -> str:
        if issubclass(category, ADMMWarning):
            return f"warning: {message}\n"
        return original(message, category, filename, lineno, line)

    with warnings.catch_warnings():
        for pattern in _NOISE:
            warnings.filterwarnings("ignore", pattern)
        warnings.formatwarning = format_warning
        notices.addFilter(_is_no_advertisement)
        try:
            yield
        finally:
            warnings.formatwarning = original
            notices.removeFilter(_is_no_advertisement)


def _is_no_advertisement(record: logging.LogRecord) -> bool:
    return "Tip: For seamless" not in record.getMessage()
