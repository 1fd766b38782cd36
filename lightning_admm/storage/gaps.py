"""Rice coding of a mask: the gaps between its ones, or between its zeros if those are fewer."""

import math

import numpy as np

from lightning_admm.storage.bits import pack_digits, packed_size, require, unpack_digits
from lightning_admm.storage.elements import Bytes
from lightning_admm.storage.manifest import Section

_MAX_SHIFT = 62


def entropy(ones: float, size: float) -> float:
    """About log2 C(size, ones): the bits that a mask without structure needs."""
    return sum(-count * math.log2(count / size) for count in (ones, size - ones) if count > 0)


def encode_gaps(mask: np.ndarray, codec: str = "gaps") -> Section:
    """The low `shift` bits of every gap, and then the rest of every gap in unary."""
    ones = int(np.count_nonzero(mask))
    marked = np.flatnonzero(~mask if 2 * ones > len(mask) else mask)
    if not len(marked):
        return Section(codec, (ones, 0), b"")
    gaps = np.diff(marked, prepend=-1) - 1
    near = (int(marked[-1]) // len(marked)).bit_length()
    shift = min(range(max(0, near - 3), near + 1), key=lambda s: s * len(gaps) + int((gaps >> s).sum()))
    stops = np.cumsum((gaps >> shift) + 1) - 1
    unary = np.zeros(stops[-1] + 1, bool)
    unary[stops] = True
    low_bits = pack_digits(gaps & ((1 << shift) - 1), 1 << shift)
    return Section(codec, (ones, shift), low_bits + pack_digits(unary, 2))


def decode_gaps(data: Bytes, size: int, ones: int, shift: int) -> np.ndarray:
    """The mask of `size` entries that `encode_gaps` was given."""
    require(0 <= ones <= size and 0 <= shift <= _MAX_SHIFT, "the parameters of a mask are out of range")
    count, inverted = min(ones, size - ones), 2 * ones > size
    split = packed_size(count, 1 << shift)
    stops = np.flatnonzero(np.unpackbits(np.frombuffer(data[split:], np.uint8), bitorder="little"))
    require(len(stops) == count, "a mask has the wrong number of entries")
    mask = np.full(size, inverted)
    if count:
        low_bits = unpack_digits(data[:split], count, 1 << shift)
        # Adding up in Python's integers and in floats first keeps the sums below from overflowing.
        skipped = ((int(stops[-1]) + 1 - count) << shift) + low_bits.sum(dtype=np.float64)
        require(skipped + count <= size, "a position lies outside its tensor")
        order = np.arange(count)
        mask[((stops - order) << shift) + np.cumsum(low_bits, dtype=np.int64) + order] = not inverted
    return mask
