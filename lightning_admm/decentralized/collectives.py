"""The few things that all workers do together. None of them is part of an iteration."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional

Value = TypeVar("Value")

_SKETCH_SIZE = 256


def from_everyone(value: Value) -> list[Value]:
    """Each worker's value, in the order of their ranks."""
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def mean(tensor: Tensor) -> Tensor:
    """The workers' mean."""
    total = tensor.clone(memory_format=torch.contiguous_format)
    dist.all_reduce(total)
    return total.div_(dist.get_world_size())


def merged(buffers: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The workers' mean of floating-point buffers, and worker 0's copy of the others."""
    floats = {name: buffer for name, buffer in buffers.items() if buffer.is_floating_point()}
    result = {name: buffer.contiguous().clone() for name, buffer in buffers.items() if name not in floats}
    for buffer in result.values():
        dist.broadcast(buffer, 0)
    if floats:  # In double precision, a constant that all workers share stays exactly what it is.
        joined = mean(torch.cat([buffer.flatten().double() for buffer in floats.values()]))
        parts = joined.split([buffer.numel() for buffer in floats.values()])
        result |= {name: part.view(floats[name].shape) for name, part in zip(floats, parts, strict=True)}
    return result


def disagreement(x: Tensor) -> tuple[float, float]:
    """The root mean square of ‖xᵢ − x̄‖, and ‖x̄‖, to within about 5%.

    Workers compare sums of randomly signed entries, which keep norms in expectation. The exact figures
    would cost more traffic than many iterations do.
    """
    generator = torch.Generator(x.device).manual_seed(0)
    signs = torch.randint(2, x.shape, generator=generator, device=x.device, dtype=torch.int8) * 2 - 1
    sketch = functional.pad(x * signs, (0, -len(x) % _SKETCH_SIZE)).view(-1, _SKETCH_SIZE).sum(0)
    centre = mean(sketch)
    return float(mean((sketch - centre).square().sum()).sqrt()), float(centre.norm())
