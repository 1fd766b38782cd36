"""What each part of a model takes in the packed file, its share of the header included."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_admm.constraints import Channels, Constraint, Grid, Int, NofM, Sparse, Sparsity
from lightning_admm.constraints.quantized import GridForm
from lightning_admm.constraints.sparsity import share_of
from lightning_admm.core.targets import Group, Target, known_grids
from lightning_admm.storage.bits import packed_size, whole_bytes
from lightning_admm.storage.codec import encode
from lightning_admm.storage.container import serialize
from lightning_admm.storage.elements import MANIFEST_NAMES, SAFETENSORS_NAMES
from lightning_admm.storage.manifest import PACKED_ENTRY, to_json
from lightning_admm.storage.state import on_cpu, state_of
from lightning_admm.storage.values import STEP_BYTES

_ALIGNMENT = 7
# The packer takes a plan with fewer sections if it is at most this much larger, and a palette has two values.
_PACKER_SLACK = 32 + 8


def _quoted(value: object) -> int:
    """The length of a value in the manifest, which is JSON within JSON."""
    return len(to_json(to_json(value))) - 2


@dataclass(frozen=True)
class Slot:
    """One tensor's place in the file.

    Attributes:
        name: Its key.
        shape: Its stored shape.
        dtype: Its dtype.
        offset: A number that no offset in the file exceeds.
    """

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    offset: int

    @property
    def dense(self) -> int:
        """The most that it takes, whatever its values."""
        size = math.prod(self.shape) * self.dtype.itemsize
        if self.dtype not in SAFETENSORS_NAMES or not self.name.isprintable() or self.name.startswith("__"):
            return self.packed(size, [["raw", size]])
        return size + _quoted({self.name: {}}) - 1 + self.entry

    @property
    def entry(self) -> int:
        """Its entry in the safetensors header."""
        facts = {
            "dtype": SAFETENSORS_NAMES[self.dtype],
            "shape": self.shape,
            "data_offsets": [self.offset] * 2,
        }
        return len(to_json({self.name: facts})) - 1

    def packed(self, size: int, encoding: Sequence[Sequence[object]]) -> int:
        """What it takes with sections of this size in all, which the manifest lists like this."""
        facts = {"shape": self.shape, "dtype": MANIFEST_NAMES.get(self.dtype), "encoding": encoding}
        return size + _quoted({self.name: facts}) - 1

    def measure(self, tensor: Tensor, known: GridForm | None = None) -> int:
        """What it takes with these values, and with their codes if the packer is to know them."""
        packed = encode(tensor.to("cpu", self.dtype).contiguous(), known)
        return (
            self.dense if packed is None else self.packed(packed.stored_bytes, packed.describe()["encoding"])
        )

    def run_bytes(self, grid: Grid) -> int:
        """The most that a run's scale and zero point take."""
        return STEP_BYTES + grid.has_zero_points if isinstance(grid, Int) else self.dtype.itemsize

    def most(self, constraint: Constraint, shape: torch.Size, pool: int) -> int:
        """The most that it takes in this set, which sees it in this shape among `pool` weights."""
        sparsity, grid, count = constraint.sparsity_part, constraint.grid_part, shape.numel()
        kept = _most_kept(sparsity, shape, pool) if sparsity else count
        size = _most_for_positions(min(kept, count // 2), count) if sparsity else 0
        if grid and grid.scale is not None:
            size += packed_size(kept, grid.level_count) + min(kept, _runs(grid, shape)) * self.run_bytes(grid)
        else:
            size += kept * self.dtype.itemsize
        widest = [
            ["channels", size, count, count, 10],
            ["gaps", size, count, 10],
            ["grid", size, *[-count] * 5],
        ]
        return min(self.dense, self.packed(size + _PACKER_SLACK, widest))


def _runs(grid: Grid, shape: torch.Size) -> int:
    channels = shape[0] if len(shape) > 1 else 1
    if isinstance(grid.scale, int):
        return channels * math.ceil(shape.numel() / channels / grid.scale)
    return channels if grid.scale == "channel" else 1


def _most_kept(sparsity: Sparsity, shape: torch.Size, pool: int) -> int:
    count = shape.numel()
    if isinstance(sparsity, Sparse):
        return min(count, sparsity.budget(pool if sparsity.scope == "global" else count))
    if isinstance(sparsity, NofM):
        inputs = shape[min(1, len(shape) - 1)]
        return min(count, count // inputs * math.ceil(inputs / sparsity.m) * sparsity.n)
    if isinstance(sparsity, Channels):
        return count // shape[0] * max(1, share_of(sparsity.density, shape[0]))
    return count


def _most_for_positions(marks: int, count: int) -> int:
    shifts = range(count.bit_length() + 1)
    return min(whole_bytes(marks * b) + whole_bytes(marks + ((count - marks) >> b)) for b in shifts)


def slots_and_rest(
    model: nn.Module, targets: Collection[Target], others: Sequence[Group], *, settled: bool
) -> tuple[list[Slot], int]:
    """A slot for each target, and the most that all else in the file takes.

    A tensor counts as dense, unless one of the `others` holds it to a set whose size is known.
    If the tensors without a constraint are `settled` and will not change, they count as they pack.
    """
    state, versions = state_of(model.state_dict(keep_vars=True))
    tensors: dict[int, tuple[str, Tensor]] = {}
    listed: dict[str, object] = {}
    for name, value in state.items():
        if not isinstance(value, Tensor):
            listed[name] = {"value": value}
        elif (first := tensors.setdefault(id(value), (name, value))[0]) != name:
            listed[name] = {"tied": first}
    for target in targets:
        tensors.setdefault(id(target.parameter), (target.name, target.parameter))
    offset = sum(value.numel() * value.element_size() for _, value in tensors.values())
    slots: Mapping[int, Slot] = {
        key: Slot(name, tuple(value.shape), value.dtype, offset) for key, (name, value) in tensors.items()
    }
    sizes = {key: slot.dense for key, slot in slots.items()}
    own, known = [id(target.parameter) for target in targets], known_grids() if settled else {}
    for key in tensors.keys() - own if settled else ():
        sizes[key] = slots[key].measure(on_cpu(*tensors[key]), known.get(tensors[key][1].data_ptr()))
    for group in others:
        pool = sum(target.shape.numel() for target in group.targets)
        for target in group.targets:
            if (key := id(target.parameter)) in slots:
                sizes[key] = slots[key].most(group.constraint, target.shape, pool)
    frame = len(serialize({"tensors": listed, **({"modules": versions} if versions else {})}, {}))
    frame += Slot(PACKED_ENTRY, (offset,), torch.uint8, offset).entry + _ALIGNMENT
    return [slots[key] for key in own], frame + sum(sizes.values()) - sum(sizes[key] for key in own)
