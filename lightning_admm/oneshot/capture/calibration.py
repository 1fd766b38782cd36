"""Run the batches through the network as it is and as it was, and see what reaches each layer."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from lightning_admm.constraints.base import Weights
from lightning_admm.constraints.tensors import widen
from lightning_admm.core.targets import Target, known_grids
from lightning_admm.errors import SetupError
from lightning_admm.oneshot.capture.batches import Calls
from lightning_admm.oneshot.capture.cache import OutputCache
from lightning_admm.oneshot.capture.scratch import Scratch, Stored
from lightning_admm.oneshot.capture.uses import Form, Use
from lightning_admm.oneshot.capture.watching import Watch, form_of

Rows = tuple[Tensor, Tensor | None, slice]
"""Inputs X as `[groups, rows, features]`, X₀ − X for the dense network's X₀, and the groups they feed."""

_T = TypeVar("_T")
_ROWS_PER_FEATURE = 16
_FEWEST_ROWS = 1 << 14


class _Seen(BaseException):
    """Ends a pass that has shown what it was run for. No model's `except Exception` catches it."""


def _fingerprint(inputs: Tensor) -> float:
    return float(torch.linalg.vector_norm(widen(inputs).diff(dim=-1, prepend=inputs[..., :1] * 0)))


class Calibration:
    """Knows in which order the model uses its targets, and keeps their dense values.

    Attributes:
        order: The targets that the batches reach, by first use.
        forms: Those of them that are used in a product, with the form of the first one.
        looked_up: Those of them that serve as an embedding table.
        cache: The outputs of the modules that are done. Clear it to go through the layers once more.
    """

    def __init__(self, model: nn.Module, calls: Calls, targets: Sequence[Target], scratch: Scratch) -> None:
        self.model, self.calls, self.scratch = model, calls, scratch
        self.order: list[Target] = []
        self.forms: dict[Target, Form] = {}
        self.looked_up: set[Target] = set()
        self._dense: dict[int, Stored] = {}
        self._changed: list[Target] = []
        self._grids = known_grids()
        self._products: Counter[Target] = Counter()
        self._fingerprints: dict[Target, float] = {}
        self.cache = OutputCache(model, scratch)
        self._discover(targets)

    def run(self, index: int, model: Callable[..., Any] | None = None) -> Any:
        """The outputs for a batch. A model that draws random numbers draws the same ones each time."""
        with torch._C.DisableTorchFunction():
            args, kwargs = self.calls[index]
        torch.default_generator.manual_seed(index)
        with self.calls.stage.running():
            return (self.model if model is None else model)(*args, **kwargs)

    def _discover(self, targets: Sequence[Target]) -> None:
        def note(target: Target, uses: Sequence[Use]) -> None:
            if target not in self.order:
                self.order.append(target)
            if (inputs := uses[0].inputs) is None:
                self.looked_up.add(target)
                return
            self.forms.setdefault(target, form_of(target, uses[0]))
            if index == 0:
                self._products[target] += 1
                self._fingerprints.setdefault(target, _fingerprint(inputs))

        index = 0
        with self.cache.learning(lambda: len(self.order)), Watch(targets, note):
            self.run(index)
        for index in range(1, len(self.calls)):
            if all(target in self.order or target.parameter.ndim < 2 for target in targets):
                break
            with Watch(targets, note):
                self.run(index)

    def assign(self, target: Target, weights: Weights) -> None:
        """`Target.assign`, in a way that can be undone."""
        if target not in self._changed:
            self._dense[id(target.parameter)] = self.scratch.store(target.x)
            self._changed.append(target)
        target.assign(weights)
        self.calls.stage.clear()

    def restore(self) -> None:
        """Undo every `assign`. A weight that came with codes gets those back too."""
        for target in self._changed:
            if grid := self._grids.get(target.parameter.data_ptr()):
                with suppress(RuntimeError):  # the codes are from before the weight changed its shape
                    replace(target, layout=grid[0]).assign(grid[1])
            target.assign(self._dense[id(target.parameter)].load())

    def gather(self, target: Target, summarize: Callable[[Iterator[Rows]], _T]) -> _T:
        """A summary of the rows that reach a target in `forms`. Targets take their turns in `order`."""
        self.cache.advance(self.order.index(target) if self._products[target] else -1)
        if self.cache.is_on:
            with suppress(Exception):  # an error that replaying did not cause comes again below
                return summarize(self._rows(target))
            self.cache.switch_off()
        return summarize(self._rows(target))

    def _rows(self, target: Target) -> Iterator[Rows]:
        features = self.forms[target].matrices(torch.empty(target.shape, device="meta")).shape[2]
        most = math.ceil(max(_ROWS_PER_FEATURE * features, _FEWEST_ROWS) / len(self.calls))
        for index in range(len(self.calls)):
            dense = self._uses(target, index, dense=True)
            if index == 0 and self.cache.is_on:
                seen = _fingerprint(dense[0][1]) if dense else math.nan
                if not math.isclose(seen, self._fingerprints[target], rel_tol=1e-5):
                    raise RuntimeError("A module that was skipped does more than return its outputs.")
            now = self._uses(target, index, dense=False) if self._changed else dense
            is_paired = now is not dense and [x.shape for _, x in now] == [x.shape for _, x in dense]
            for number, (use, inputs) in enumerate(now):
                if not inputs.isfinite().all():
                    raise SetupError(
                        f"In batch {index}, NaN or infinity reaches {target.name}. Check that batch and "
                        "the layers before this one."
                    )
                lost = use.rows(dense[number][1] - inputs, most, index) if is_paired else None
                part = slice(None) if use.only is None else slice(use.only, use.only + 1)
                yield use.rows(inputs, most, index), lost, part

    def _uses(self, target: Target, index: int, *, dense: bool) -> list[tuple[Use, Tensor]]:
        """A target's products in one pass, with their inputs."""
        found: list[tuple[Use, Tensor]] = []
        is_last = self._products[target] == 1

        def note(_: Target, uses: Sequence[Use]) -> None:
            for use in uses:
                if (x := use.inputs) is not None and x.numel() and form_of(target, use) == self.forms[target]:
                    found.append((replace(use, inputs=None), x if is_last else x.clone()))
            if found and is_last:
                raise _Seen

        stand_ins = self._dense if dense else None
        with suppress(_Seen), self.cache.playing((index, dense)), Watch([target], note, stand_ins):
            self.run(index)
        return found
