"""The manifest: what each key of the `state_dict` is, and how a packed tensor is encoded."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from lightning_admm.storage.bits import require
from lightning_admm.storage.elements import MANIFEST_NAMES, Bytes

PACKED_ENTRY = "__packed__"
"""The safetensors entry that holds the sections of all packed tensors, end to end."""

DTYPES = {name: dtype for dtype, name in MANIFEST_NAMES.items()}
_MAX_AXES = 64


class Section(NamedTuple):
    """What one codec wrote: its name, the whole numbers it needs to read it back, and the bytes."""

    codec: str
    parameters: tuple[int, ...]
    data: Bytes


@dataclass(frozen=True)
class Packed:
    """An encoded tensor. Its sections say which entries are kept, and then what they are.

    `grid` has what else its codes need to be restored, and `parameters` are those of the codec `codes`.
    """

    shape: tuple[int, ...]
    dtype: torch.dtype
    sections: tuple[Section, ...]
    grid: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, "Packed"] = field(default_factory=dict)

    def chunks(self) -> list[Bytes]:
        """The bytes of its sections, and then those of its parameters."""
        own = [section.data for section in self.sections]
        return own + [chunk for parameter in self.parameters.values() for chunk in parameter.chunks()]

    @property
    def stored_bytes(self) -> int:
        """The size of its chunks."""
        return sum(map(len, self.chunks()))

    @property
    def dense_bytes(self) -> int:
        """The size once decoded, with its parameters."""
        parameters = sum(parameter.dense_bytes for parameter in self.parameters.values())
        return math.prod(self.shape) * self.dtype.itemsize + parameters

    def describe(self) -> dict[str, Any]:
        """The tensor as the manifest lists it."""
        encoding = [[codec, len(data), *parameters] for codec, parameters, data in self.sections]
        parameters = {name: parameter.describe() for name, parameter in self.parameters.items()}
        optional = {"grid": dict(self.grid), "parameters": parameters}
        described = {"shape": list(self.shape), "dtype": MANIFEST_NAMES[self.dtype], "encoding": encoding}
        return described | {key: value for key, value in optional.items() if value}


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
    grid, listed = description.get("grid", {}), description.get("parameters", {})
    require(isinstance(grid, dict) and isinstance(listed, dict), "a grid's description is not valid")
    packed = _parse_plain({k: v for k, v in description.items() if k not in ("grid", "parameters")}, data)
    parameters, start = {}, packed.stored_bytes
    for name, own in listed.items():
        parameters[name] = _parse_plain(own, data[start:])
        start += parameters[name].stored_bytes
    return replace(packed, grid=grid, parameters=parameters)


def _parse_plain(description: Any, data: memoryview) -> Packed:
    require(
        isinstance(description, dict) and description.keys() == {"shape", "dtype", "encoding"},
        "a tensor has unknown or missing fields",
    )
    dtype, encoding = description["dtype"], description["encoding"]
    require(isinstance(dtype, str) and dtype in DTYPES, "a dtype is unknown")
    require(isinstance(encoding, list), "an encoding is not a list")
    return Packed(checked_shape(description["shape"]), DTYPES[dtype], tuple(_sections(encoding, data)))


def _sections(encoding: list[Any], data: memoryview) -> Iterator[Section]:
    for item in encoding:
        require(isinstance(item, list) and len(item) >= 2, "a section has no codec or no length")
        codec, length, *parameters = item
        require(isinstance(codec, str) and are_whole(item[1:], -(2**63)), "a section is not valid")
        require(0 <= length <= len(data), "a section lies outside the data")
        yield Section(codec, tuple(parameters), data[:length])
        data = data[length:]
