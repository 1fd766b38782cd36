"""The manifest: what each key of the `state_dict` is, and how a packed tensor is encoded."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from lightning_admm.storage.bits import require
from lightning_admm.storage.elements import MANIFEST_NAMES, Bytes

PACKED_ENTRY = "__packed__"
"""The safetensors entry that holds the sections of all packed tensors, end to end."""

_DTYPES = {name: dtype for dtype, name in MANIFEST_NAMES.items()}
_MAX_AXES = 64


class Section(NamedTuple):
    """What one codec wrote: its name, the whole numbers it needs to read it back, and the bytes."""

    codec: str
    parameters: tuple[int, ...]
    data: Bytes


@dataclass(frozen=True)
class Packed:
    """An encoded tensor. Its sections say which entries are kept, and then what they are."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    sections: tuple[Section, ...]

    @property
    def stored_bytes(self) -> int:
        """The size of its sections."""
        return sum(len(section.data) for section in self.sections)

    @property
    def dense_bytes(self) -> int:
        """The size once decoded."""
        return math.prod(self.shape) * self.dtype.itemsize

    def describe(self) -> dict[str, Any]:
        """The tensor as the manifest lists it."""
        encoding = [[codec, len(data), *parameters] for codec, parameters, data in self.sections]
        return {"shape": list(self.shape), "dtype": MANIFEST_NAMES[self.dtype], "encoding": encoding}


def to_json(value: object) -> str:
    """Compact JSON in ASCII."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def are_whole(numbers: object, low: int = 0) -> bool:
    """Whether this is a list of integers from `low` up that fit in 64 bits."""
    return isinstance(numbers, list) and all(
        type(number) is int and low <= number < 2**63 for number in numbers
    )


def checked_shape(shape: Any) -> tuple[int, ...]:
    """A shape from a file."""
    require(are_whole(shape) and len(shape) <= _MAX_AXES, "a shape is not valid")
    require(math.prod(size or 1 for size in shape) < 2**59, "a shape is not valid")
    return tuple(shape)


def parse_packed(description: dict[str, Any], data: memoryview) -> Packed:
    """The inverse of `Packed.describe`, for a tensor whose sections start where `data` does."""
    require(description.keys() == {"shape", "dtype", "encoding"}, "a tensor has unknown or missing fields")
    dtype, encoding = description["dtype"], description["encoding"]
    require(isinstance(dtype, str) and dtype in _DTYPES, "a dtype is unknown")
    require(isinstance(encoding, list), "an encoding is not a list")
    return Packed(checked_shape(description["shape"]), _DTYPES[dtype], tuple(_sections(encoding, data)))


def _sections(encoding: list[Any], data: memoryview) -> Iterator[Section]:
    for item in encoding:
        require(isinstance(item, list) and len(item) >= 2, "a section has no codec or no length")
        codec, length, *parameters = item
        require(isinstance(codec, str) and are_whole(item[1:], -(2**63)), "a section is not valid")
        require(0 <= length <= len(data), "a section lies outside the data")
        yield Section(codec, tuple(parameters), data[:length])
        data = data[length:]
