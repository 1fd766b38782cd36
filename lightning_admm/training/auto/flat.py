"""Lay the state of many targets end to end, so that one kernel serves them all.

Work on single entries takes one call for a whole bundle, and work on rows or matrices one for each shape.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_admm.core import shards
from lightning_admm.core.targets import Target

_LARGEST = 1 << 24  # entries, which bounds the temporaries


class Bundle:
    """Targets of one device, dtype and sharding.

    Attributes:
        stacks: The targets in runs of one shape and layout. A sharded one is gathered alone.
        shapes: For each stack, its `[targets, outputs, inputs]`. A vector is one output.
    """

    def __init__(self, targets: Sequence[Target]) -> None:
        self.targets = targets
        self.stacks = [list(run) for _, run in groupby(targets, _kind)]
        self.counts = [len(stack) for stack in self.stacks]
        outputs = [stack[0].shape[0] if len(stack[0].shape) > 1 else 1 for stack in self.stacks]
        self.shapes = [
            (len(s), n, s[0].shape.numel() // n) for s, n in zip(self.stacks, outputs, strict=True)
        ]
        self.dtype, self.device = torch.promote_types(targets[0].x.dtype, torch.float32), targets[0].x.device

    def weights(self) -> list[Tensor]:
        """The live weights on this rank."""
        return [target.x for target in self.targets]

    def zeros(self, *shape: int) -> Tensor:
        """A small tensor in the precision of the state."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def norms(self, parts: list[Tensor]) -> Tensor:
        """The norm of each target's whole tensor, given this rank's parts."""
        norms = torch.stack(torch._foreach_norm(parts))
        return self.targets[0].total(norms.square()).sqrt() if self.targets[0].is_sharded else norms


def _kind(target: Target) -> str:
    return target.name if target.is_sharded else f"{target.parameter.shape}{target.layout}"


def bundles_of(targets: Sequence[Target]) -> list[Bundle]:
    """As few bundles as the targets fit in, in the same order on every rank."""
    alike: dict[object, list[list[Target]]] = {}
    for target in sorted(targets, key=_kind):
        lists = alike.setdefault((target.x.device, target.x.dtype, shards.layout(target.parameter)), [[]])
        if lists[-1] and sum(t.parameter.numel() for t in [*lists[-1], target]) > _LARGEST:
            lists.append([])
        lists[-1].append(target)
    return [Bundle(own) for lists in alike.values() for own in lists]


class Flat:
    """One value for each weight of a bundle on this rank. It starts unset.

    Attributes:
        data: All of them, as a vector.
        parts: A view for each target, shaped as its weights are stored.
        blocks: A view `[targets, entries]` for each stack.
    """

    def __init__(
        self, bundle: Bundle, dtype: torch.dtype | None = None, *, memory: Tensor | None = None
    ) -> None:
        self.bundle, xs = bundle, bundle.weights()
        sizes = [x.numel() for x in xs]
        if memory is None:
            memory = torch.empty(sum(sizes), dtype=dtype or bundle.dtype, device=bundle.device)
        self.data = memory
        self.parts = [part.view(x.shape) for part, x in zip(self.data.split(sizes), xs, strict=True)]
        shapes = [(len(stack), stack[0].x.numel()) for stack in bundle.stacks]
        blocks = self.data.split([count * size for count, size in shapes])
        self.blocks = [block.view(shape) for block, shape in zip(blocks, shapes, strict=True)]
        self._views = list(map(_as_matrices, bundle.stacks, self.blocks, bundle.shapes))

    def fill(self, values: list[Tensor]) -> "Flat":
        """Copy in a tensor for each target."""
        torch._foreach_copy_(self.parts, values)
        return self

    def fill_with_gradients(self) -> "Flat":
        """Copy in the gradients, and zeros for a target that has none."""
        gradients = []
        for target, part in zip(self.bundle.targets, self.parts, strict=True):
            own = target.parameter.grad
            is_plain = own is not None and not (own.is_sparse or target.is_sharded)
            gradient = own.detach() if own is not None and is_plain else target.gradient()
            gradients.append(torch.zeros_like(part) if gradient is None else gradient)
        return self.fill(gradients)

    def matrices(self, *, multiple: int = 1, write: bool = False) -> Iterator[Tensor]:
        """Each stack as whole matrices `[targets, outputs, inputs]`: a view, or else a copy.

        Args:
            multiple: Pad with zeros those rows that are longer than this, and no multiple of it.
            write: Take a copy's changes back, when the next stack is asked for.
        """
        bundle = self.bundle
        for stack, shape, block, view in zip(
            bundle.stacks, bundle.shapes, self.blocks, self._views, strict=True
        ):
            missing = -shape[2] % min(multiple, shape[2])
            if view is not None:
                yield (copy := pad(view, (0, missing)) if missing else view)
                if missing and write:
                    view.copy_(copy[..., : shape[2]])
                continue
            parts = block.view(len(stack), *stack[0].x.shape)
            wholes = torch.stack([target.whole(part) for target, part in zip(stack, parts, strict=True)])
            yield (copy := pad(wholes.reshape(shape), (0, missing)))
            for target, part, new in zip(stack, parts, copy, strict=True) if write else ():
                part.copy_(target.part(new[:, : shape[2]].reshape(target.shape)))


def _as_matrices(stack: Sequence[Target], block: Tensor, shape: tuple[int, int, int]) -> Tensor | None:
    if stack[0].is_sharded:
        return None
    first = stack[0].whole(block[0].view(stack[0].x.shape)).reshape(shape[1:])
    is_view = first.data_ptr() == block.data_ptr()
    return block.as_strided(shape, (block.shape[1], *first.stride())) if is_view else None
