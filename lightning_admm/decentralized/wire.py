"""Numbers, bits and positions as rows of bytes.

Unlike those of a packed file, these codes have a length that the receiver knows beforehand, and they
work on many rows at once without leaving the device.
"""

import torch
from torch import Tensor
from torch.nn import functional


def pack_numbers(numbers: Tensor) -> Tensor:
    """The bytes of each row."""
    return numbers.contiguous().flatten().view(torch.uint8).view(len(numbers), -1)


def unpack_numbers(octets: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `pack_numbers`. The copy aligns the bytes."""
    return octets.flatten().clone().view(dtype).view(len(octets), -1)


def pack_bits(bits: Tensor) -> Tensor:
    """Eight zeros or ones to a byte. Byte j of m holds bits j, j + m and so on, which vectorises well."""
    planes = functional.pad(bits.to(torch.uint8), (0, -bits.shape[1] % 8)).view(len(bits), 8, -1)
    return (planes << _places(8, bits)).sum(1, dtype=torch.uint8)


def unpack_bits(octets: Tensor, count: int) -> Tensor:
    """The first `count` bits of each row, one to a byte."""
    return (octets[:, None] >> _places(8, octets)).bitwise_and_(1).flatten(1)[:, :count]


def pack_codes(codes: Tensor, bits: int) -> Tensor:
    """Whole numbers below 2^bits, at most 256, as one plane for each bit."""
    return pack_bits((codes.to(torch.uint8)[:, None] >> _places(bits, codes)).bitwise_and_(1).flatten(1))


def unpack_codes(octets: Tensor, count: int, bits: int) -> Tensor:
    """The inverse of `pack_codes`."""
    planes = unpack_bits(octets, bits * count).unflatten(1, (bits, count))
    return (planes << _places(bits, octets)).sum(1, dtype=torch.uint8)


def pack_positions(positions: Tensor, size: int) -> Tensor:
    """The Elias–Fano code of k rising positions below `size`: about 2 + log₂(size / k) bits each."""
    rows, count = positions.shape
    shift, slots = _layout(count, size)
    low = (positions[:, None] >> _places(shift, positions)).to(torch.uint8).bitwise_and_(1)
    high = positions.new_zeros(rows, slots, dtype=torch.uint8)
    high.scatter_(1, (positions >> shift) + torch.arange(count, device=positions.device), 1)
    return pack_bits(torch.cat([low.flatten(1), high], 1))


def unpack_positions(octets: Tensor, count: int, size: int) -> Tensor:
    """The inverse of `pack_positions`."""
    shift, slots = _layout(count, size)
    low, high = unpack_bits(octets, count * shift + slots).split([count * shift, slots], 1)
    stops = high.nonzero()[:, 1].view(len(octets), count)
    low = low.reshape(len(octets), shift, count).long() << _places(shift, octets)
    return ((stops - torch.arange(count, device=octets.device)) << shift) + low.sum(1)


def _layout(count: int, size: int) -> tuple[int, int]:
    """The low bits that are sent as they are, and the length of the unary code of the rest."""
    shift = (size // count).bit_length() - 1
    return shift, count + ((size - 1) >> shift)


def _places(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=torch.uint8, device=like.device)[:, None]
