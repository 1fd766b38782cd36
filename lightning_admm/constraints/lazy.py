"""A sequence of tensors that are made on demand."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor


class Lazy(Sequence[Tensor]):
    """`map` that can be indexed and walked again.

    A projection across a whole model makes several passes over it, yet holds one tensor at a time.
    """

    def __init__(self, function: Callable[..., Tensor], *arguments: Sequence[Any]) -> None:
        self._function, self._arguments = function, arguments

    def __len__(self) -> int:
        return len(self._arguments[0])

    def __getitem__(self, index: Any) -> Any:
        return self._function(*(argument[index] for argument in self._arguments))

    def __iter__(self) -> Iterator[Tensor]:
        return (self[index] for index in range(len(self)))
