"""Try a user's grid on random weights, so that a mistake in it shows before any work is done."""

from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_admm.constraints.base import Quantizer
from lightning_admm.constraints.quantized import BLOCK_COLUMNS, COLUMNS, flaw_in
from lightning_admm.constraints.tensors import widen
from lightning_admm.errors import SetupError

_NAMES = (*COLUMNS, *BLOCK_COLUMNS, "table")


def try_out(grid: Quantizer, name: str, shape: torch.Size, like: Tensor) -> None:
    """Call each of the grid's methods once, as for a weight of this shape and of `like`'s dtype and device.

    Raises:
        SetupError: The parameters or the codes are not what `QuantizedTensor` describes.
    """
    drawn = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu")
    z = widen(drawn.to(like.device, like.dtype))

    def refuse(flaw: str | None) -> None:
        if flaw:
            raise SetupError(f"{grid!r} cannot quantize {name}: {flaw}. See help(QuantizedTensor).")

    parameters, groups = grid.fit(z), len(grid.rows(z))
    refuse(flaw_in(parameters, groups))
    refuse(_flaw_in_codes(codes := grid.encode(z, parameters), z, parameters, grid.level_count))
    refuse(flaw_in(refined := grid.refine(z, codes, parameters, torch.ones_like(z)), groups))
    unknown = [key for key in refined if key not in _NAMES]
    # A grid with a formula of its own may name what it likes, and its result comes without codes.
    if unknown and not isinstance(grid.with_codes(codes, refined, like.dtype), Tensor):
        refuse(f"no weight depends on its parameter {unknown[0]!r}. The names are {', '.join(_NAMES)}")


def _flaw_in_codes(codes: Tensor, z: Tensor, parameters: Mapping[str, Tensor], levels: int) -> str | None:
    if codes.shape != z.shape:
        return f"encode gives the shape {list(codes.shape)} for weights of the shape {list(z.shape)}"
    low, high = float(codes.min()), float(codes.max())
    if (
        "table" in parameters
        and "zero_points" not in parameters
        and (low < 0 or high >= len(parameters["table"]))
    ):
        return (
            f"its codes run from {low:g} to {high:g}, and its table from 0 to {len(parameters['table']) - 1}"
        )
    if (count := len(codes.unique())) > levels:
        return f"encode gives {count} different codes, and level_count is {levels}"
    return None
