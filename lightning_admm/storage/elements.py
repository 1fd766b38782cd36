"""The dtypes that a file can hold, and tensors seen as bytes or bit patterns."""

import numpy as np
import torch
from torch import Tensor

Bytes = bytes | bytearray | memoryview

FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
"""The dtypes that can lie on a grid."""

SAFETENSORS_NAMES = {
    torch.float64: "F64",
    torch.float32: "F32",
    torch.float16: "F16",
    torch.bfloat16: "BF16",
    torch.int64: "I64",
    torch.int32: "I32",
    torch.int16: "I16",
    torch.int8: "I8",
    torch.uint8: "U8",
    torch.bool: "BOOL",
}
"""The dtypes that every version of safetensors knows. The others are stored as bytes."""

_OTHERS = (
    *(torch.complex32, torch.complex64, torch.complex128, torch.uint16, torch.uint32, torch.uint64),
    *(torch.float8_e4m3fn, torch.float8_e4m3fnuz, torch.float8_e5m2, torch.float8_e5m2fnuz),
    torch.float8_e8m0fnu,
)
MANIFEST_NAMES = {dtype: str(dtype).removeprefix("torch.") for dtype in (*SAFETENSORS_NAMES, *_OTHERS)}

_FIRST_CHUNK = 1 << 12
CHUNK = 1 << 18
"""How many entries to work on at a time, so that temporaries stay in the cache."""


def bytes_of(tensor: Tensor) -> np.ndarray:
    """The memory of a tensor on the CPU, in row-major order."""
    flat = tensor.contiguous().view(-1)
    # A tensor of one entry or none counts as contiguous whatever its stride.
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy()


def patterns_of(tensor: Tensor) -> np.ndarray:
    """The entries as a flat array of unsigned integers. They must be at most 8 bytes wide."""
    return bytes_of(tensor).view(f"u{tensor.element_size()}")


def tensor_from(memory: np.ndarray | Bytes, dtype: torch.dtype) -> Tensor:
    """A flat tensor on this memory, or on a copy if it is read-only or misaligned."""
    octets = memory.view(np.uint8) if isinstance(memory, np.ndarray) else np.frombuffer(memory, np.uint8)
    if not len(octets):
        return torch.empty(0, dtype=dtype, device="cpu")
    if not octets.flags.writeable or octets.ctypes.data % dtype.itemsize:
        octets = octets.copy()
    return torch.from_numpy(octets).view(dtype)


def count_nonzeros(tensor: Tensor) -> int:
    """How many entries differ from zero."""
    if tensor.dtype in FLOATS:
        return sum(int(np.count_nonzero(part << 1)) for part in chunks(patterns_of(tensor)))
    return int(torch.count_nonzero(tensor.to(torch.complex128 if tensor.is_complex() else torch.float32)))


def has_nan(tensor: Tensor) -> bool:
    """Whether any entry is NaN."""
    if not tensor.numel() or not (tensor.is_floating_point() or tensor.is_complex()):
        return False
    real = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return bool((real if real.dtype in FLOATS else real.float()).max().isnan())


def chunks(flat: np.ndarray) -> list[np.ndarray]:
    """Consecutive views of an array. The first is short, so that a scan can give up early."""
    return np.split(flat, range(_FIRST_CHUNK, len(flat), CHUNK))


def distinct(patterns: np.ndarray, limit: int) -> np.ndarray | None:
    """The distinct nonzero patterns in ascending order, or None if there are more than `limit`."""
    found = patterns[:0]
    for part in chunks(patterns):
        merged = np.sort(np.concatenate([np.zeros(1, patterns.dtype), found, part]))
        found = merged[1:][merged[1:] != merged[:-1]]
        if len(found) > limit:
            return None
    return found
