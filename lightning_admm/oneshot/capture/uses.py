"""Recognise the torch functions that multiply by a weight, and see each as a product of matrices."""

# The arguments have the names that torch gives them.
# ruff: noqa: A002, A006
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from lightning_admm.oneshot.capture.patches import convolution_patches, transposed_patches


@dataclass(frozen=True)
class Use:
    """One product of a weight with some inputs.

    Attributes:
        weight: The weight as the function got it: `[outputs, inputs]` unless it is a convolution's.
        inputs: What it multiplies. None for a lookup.
        unfold: For a convolution, turns inputs into a view `[*positions, channels, *kernel]`.
        groups: The number of equal blocks of outputs that have inputs of their own.
        only: The one block that these inputs feed, if they do not hold the inputs of all.
    """

    weight: Tensor
    inputs: Tensor | None
    unfold: Callable[[Tensor], Tensor] | None = None
    groups: int = 1
    only: int | None = None

    def rows(self, inputs: Tensor, most: int, seed: int) -> Tensor:
        """Such inputs as `[groups, rows, features]`, of at most `most` rows that the seed picks."""
        view = self.unfold(inputs) if self.unfold else inputs.reshape(-1, inputs.shape[-1])
        positions = view.shape[: 1 - self.weight.ndim]
        if positions.numel() > most:
            picks = torch.randperm(positions.numel(), generator=torch.Generator().manual_seed(seed))[:most]
            view = view[torch.unravel_index(picks.sort().values.to(view.device), positions)]
        groups = self.groups if self.only is None else 1
        return view.reshape(min(positions.numel(), most), groups, -1).transpose(0, 1)


@dataclass(frozen=True)
class Form:
    """The way between a weight as constraints see it, and as the matrices `[groups, outputs, features]`."""

    shape: torch.Size
    groups: int = 1
    flipped: bool = False

    def matrices(self, weight: Tensor) -> Tensor:
        """From the constraint's view."""
        return (weight.T if self.flipped else weight).flatten(1).unflatten(0, (self.groups, -1))

    def weight(self, matrices: Tensor) -> Tensor:
        """To the constraint's view. A single row for each group becomes a tensor that broadcasts there."""
        if self.groups > 1:
            matrices = matrices.expand(-1, self.shape[0] // self.groups, -1)
        return matrices[0].T if self.flipped else matrices.reshape(-1, *self.shape[1:])


def _linear(input: Tensor, weight: Tensor, bias: Any = None) -> Iterator[Use]:
    if weight.ndim == 2:
        yield Use(weight, input)


def _matmul(input: Tensor, other: Tensor, **_: Any) -> Iterator[Use]:
    if other.ndim == 2:
        yield Use(other.T, input)
    if input.ndim == 2:
        yield Use(input, other.mT if other.ndim > 1 else other)


def _lookup(input: Tensor, weight: Tensor, *_: Any, **__: Any) -> Iterator[Use]:
    yield Use(weight, None)


def _convolution(
    patches: Callable[..., Tensor], names: Sequence[str], *args: Any, **kwargs: Any
) -> Iterator[Use]:
    given = dict(zip(("input", "weight", "bias", "stride", "padding", *names), args, strict=False)) | kwargs
    inputs, weight, groups = given.pop("input"), given.pop("weight"), given.pop("groups", 1)
    given.pop("bias", None)
    yield Use(weight, inputs, partial(patches, kernel=weight.shape[2:], **given), groups)


def attention_uses(given: dict[str, Any]) -> Iterator[Use]:
    """The input projections of `multi_head_attention_forward`, given its arguments by name."""
    inputs = [given[name] for name in ("query", "key", "value")]
    if given.get("use_separate_proj_weight"):
        yield from (Use(given[f"{name}_proj_weight"], x) for name, x in zip("qkv", inputs, strict=True))
    elif inputs[0] is inputs[1] is inputs[2]:
        yield Use(given["in_proj_weight"], inputs[0])
    else:
        yield from (Use(given["in_proj_weight"], x, groups=3, only=part) for part, x in enumerate(inputs))


_PLAIN = partial(_convolution, convolution_patches, ("dilation", "groups"))
_TRANSPOSED = partial(_convolution, transposed_patches, ("output_padding", "groups", "dilation"))

_FAMILIES: list[tuple[Callable[..., Iterator[Use]], list[Any]]] = [
    (_linear, [functional.linear]),
    (_matmul, [torch.matmul, Tensor.matmul, Tensor.__matmul__]),
    (lambda input, mat2, **_: _matmul(input, mat2), [torch.mm, Tensor.mm]),
    (lambda input, mat1, mat2, **_: _matmul(mat1, mat2), [torch.addmm, Tensor.addmm]),
    (_lookup, [functional.embedding, functional.embedding_bag]),
    (_PLAIN, [torch.conv1d, torch.conv2d, torch.conv3d]),
    (_TRANSPOSED, [torch.conv_transpose1d, torch.conv_transpose2d, torch.conv_transpose3d]),
]

RECOGNISED = {function: uses for uses, functions in _FAMILIES for function in functions}
"""For each function, what turns its arguments into uses."""
