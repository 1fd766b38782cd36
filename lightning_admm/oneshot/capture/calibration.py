"""Run the batches through the network as it is and as it was, and gather each layer's moments."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_admm.constraints.tensors import widen
from lightning_admm.core.calls import Call
from lightning_admm.core.targets import Target
from lightning_admm.errors import SetupError
from lightning_admm.oneshot.capture.replay import Replay
from lightning_admm.oneshot.capture.scratch import Scratch, Stored, loaded
from lightning_admm.oneshot.capture.uses import Use
from lightning_admm.oneshot.capture.watching import Watch, is_flipped
from lightning_admm.oneshot.moments import Moments
from lightning_admm.oneshot.solver import Form

_ROWS_PER_FEATURE = 16
_FEWEST_ROWS = 1 << 14


class _Seen(BaseException):
    """Ends a pass that has shown what it was run for. No model's `except Exception` catches it."""


class _ReplayDiffersError(Exception):
    """A module that was skipped does more than return its outputs."""


def _fingerprint(inputs: Tensor) -> float:
    return float(torch.linalg.vector_norm(widen(inputs).diff(dim=-1, prepend=inputs[..., :1] * 0)))


def _form_of(target: Target, use: Use) -> Form:
    return Form(target.shape, use.groups, is_flipped(target, use))


class Calibration:
    """Knows in which order the model uses its targets, and keeps their dense values.

    Attributes:
        order: The targets that the batches reach, by first use.
        forms: Those of them that are used in a product, with the form of the first one.
        looked_up: Those of them that serve as an embedding table.
    """

    def __init__(
        self, model: nn.Module, calls: Sequence[Call], targets: Sequence[Target], scratch: Scratch
    ) -> None:
        self.model, self.calls, self.scratch = model, calls, scratch
        self.order: list[Target] = []
        self.forms: dict[Target, Form] = {}
        self.looked_up: set[Target] = set()
        self._dense: dict[int, Stored] = {}
        self._changed: list[Target] = []
        self._products: Counter[Target] = Counter()
        self._fingerprints: dict[Target, float] = {}
        self._replay = Replay(model, scratch)
        self._discover(targets)

    def run(self, index: int, model: Callable[..., Any] | None = None) -> Any:
        """The outputs for a batch. A model that draws random numbers draws the same ones each time."""
        with torch._C.DisableTorchFunction():
            args, kwargs = loaded(self.calls[index])
        torch.default_generator.manual_seed(index)
        return (self.model if model is None else model)(*args, **kwargs)

    def _discover(self, targets: Sequence[Target]) -> None:
        def note(target: Target, uses: Sequence[Use]) -> None:
            if target not in self.order:
                self.order.append(target)
            if (inputs := uses[0].inputs) is None:
                self.looked_up.add(target)
                return
            self.forms.setdefault(target, _form_of(target, uses[0]))
            if index == 0:
                self._products[target] += 1
                self._fingerprints.setdefault(target, _fingerprint(inputs))

        index = 0
        with self._replay.learning(lambda: len(self.order)), Watch(targets, note):
            self.run(index)
        for index in range(1, len(self.calls)):
            if all(target in self.order or target.parameter.ndim < 2 for target in targets):
                break
            with Watch(targets, note):
                self.run(index)

    def assign(self, target: Target, weight: Tensor) -> None:
        """Give a target new weights, in the constraint's view."""
        if target not in self._changed:
            self._dense[id(target.parameter)] = self.scratch.store(target.x)
            self._changed.append(target)
        target.x.copy_(target.part(weight))

    def restore(self) -> None:
        """Undo every `assign`."""
        for target in self._changed:
            target.x.copy_(self._dense[id(target.parameter)].load())

    def rewind(self) -> None:
        """Prepare to go through the layers once more."""
        self._replay.forget()

    def moments(self, target: Target) -> Moments:
        """The moments of a target in `forms`. Targets take their turns in `order`."""
        self._replay.advance(self.order.index(target) if self._products[target] else -1)
        if self._replay.is_on:
            with suppress(Exception):  # an error that replaying did not cause comes again below
                return self._gather(target)
            self._replay.switch_off()
        return self._gather(target)

    def _gather(self, target: Target) -> Moments:
        moments = Moments(self.forms[target].matrices(target.whole(target.x)))
        wanted = max(_ROWS_PER_FEATURE * moments.gram.shape[1], _FEWEST_ROWS)
        most = math.ceil(wanted / len(self.calls))
        for index in range(len(self.calls)):
            dense = self._uses(target, index, dense=True)
            if index == 0 and self._replay.is_on:
                self._check_replay(target, dense)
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
                moments.add(use.rows(inputs, most, index), lost, part)
        if not moments.diagonal().sum().isfinite():
            raise SetupError(f"The inputs of {target.name} are too large to square. Normalize the batches.")
        return moments

    def _check_replay(self, target: Target, uses: Sequence[tuple[Use, Tensor]]) -> None:
        if not (uses and math.isclose(_fingerprint(uses[0][1]), self._fingerprints[target], rel_tol=1e-5)):
            raise _ReplayDiffersError

    def _uses(self, target: Target, index: int, *, dense: bool) -> list[tuple[Use, Tensor]]:
        """A target's products in one pass, with their inputs."""
        found: list[tuple[Use, Tensor]] = []
        is_last = self._products[target] == 1

        def note(_: Target, uses: Sequence[Use]) -> None:
            for use in uses:
                if (
                    use.inputs is not None
                    and use.inputs.numel()
                    and _form_of(target, use) == self.forms[target]
                ):
                    found.append((replace(use, inputs=None), use.inputs if is_last else use.inputs.clone()))
            if found and is_last:
                raise _Seen

        with (
            suppress(_Seen),
            self._replay.playing((index, dense)),
            Watch([target], note, self._dense if dense else None),
        ):
            self.run(index)
        return found
