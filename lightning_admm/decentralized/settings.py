"""Checks of the arguments that the simulation and the strategy share."""

from lightning_admm.decentralized.compressors import Compressor
from lightning_admm.decentralized.methods import Method
from lightning_admm.errors import SetupError


def check_parts(compressor: object, method: object) -> None:
    """Refuse a name or a class in place of a compressor or a method."""
    if not isinstance(compressor, Compressor | None):
        raise SetupError(
            f"compressor is {compressor!r}. Set it to an object such as TopK(0.1), RandomK(0.1) or "
            "ScaledSign(), or to None."
        )
    if not isinstance(method, Method | None):
        raise SetupError(f"method is {method!r}. Set it to an object such as PrimalDual(), or to None.")
