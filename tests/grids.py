"""Grids as users would write them: two on `Quantizer`, and three on the released methods of `Grid`."""

import torch

from lightning_admm import Binary, Quantizer, Ternary
from lightning_admm.constraints import Grid

TABLE = torch.tensor([-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113]) / 127


class Table(Quantizer):
    """A scale in half precision times one of 16 uneven values, none of which is zero."""

    level_count = 16

    def fit(self, z, importance=None):
        scales = 0.9 * self.rows(z).abs().amax(1, keepdim=True)
        return {"scales": scales.half(), "table": TABLE.to(z.device)}

    def encode(self, z, parameters):
        table = parameters["table"]
        return torch.bucketize(
            (z / self.spread(parameters["scales"], z)).float().contiguous(), (table[1:] + table[:-1]) / 2
        )


class Blocks(Quantizer):
    """Groups of 8, whose scales and offsets are 4-bit multiples of those of a block of two groups."""

    level_count = 8

    def __init__(self):
        super().__init__(8)

    def fit(self, z, importance=None):
        rows, parameters = self.rows(z).float(), {}
        lowest = rows.amin(1, keepdim=True).clamp_max(0)
        for name, column in {"scales": (rows.amax(1, keepdim=True) - lowest) / 7, "offsets": -lowest}.items():
            shared = (column.view(-1, 2).amax(1, keepdim=True) / 15).half().clamp_min(2**-20)
            parameters[f"block_{name}"] = shared
            parameters[name] = (column.view(-1, 2) / shared).round().clamp(1, 15).view(-1, 1).to(torch.uint8)
        return parameters

    def encode(self, z, parameters):
        scales, offsets = (
            self.spread(parameters[name], z) * self.spread(parameters[f"block_{name}"], z).float()
            for name in ("scales", "offsets")
        )
        return ((z + offsets) / scales).round().clamp(0, 7)


class Fifths(Grid):
    largest_code = 2

    def nearest_codes(self, units):
        return units.round().clamp(-2, 2)


class WideZero(Ternary):
    def nearest_codes(self, units):
        return units.sign() * (units.abs() > 0.7)


class Shifted(Binary):
    def decode(self, codes, scales):
        return super().decode(codes, scales) + 0.0625


UNEVEN = [Table(16), Blocks()]
