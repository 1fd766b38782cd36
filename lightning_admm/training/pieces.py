"""Split large tensors, so that work on them needs no large temporary."""

from collections.abc import Iterable, Sequence

from torch import Tensor

PIECE = 1 << 21  # far below the size at which the allocator asks the system for fresh pages


def in_pieces(*tensors: Tensor) -> Iterable[Sequence[Tensor]]:
    """Views of the same rows of each tensor, with at most 2²¹ entries unless a row has more."""
    first = tensors[0]
    if first.numel() <= PIECE:
        return [tensors]
    return zip(
        *(tensor.split(max(PIECE * len(first) // first.numel(), 1)) for tensor in tensors), strict=True
    )
