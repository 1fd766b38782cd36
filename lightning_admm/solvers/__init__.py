"""Problems with an exact x-update. Nothing here knows about Lightning.

Names load on first use, so that the layer-wise solver does not import scikit-learn.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "IntegerQP": "quadratic",
    "Lasso": "convex.regression",
    "LinearSVC": "convex.svm",
    "Ridge": "convex.regression",
    "Solution": "convex.admm",
    "basis_pursuit": "convex.pursuit",
    "minimize": "convex.general",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
