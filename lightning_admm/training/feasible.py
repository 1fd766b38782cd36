"""The switch between the weights in training and those that would ship."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from lightning_admm.core import shards
from lightning_admm.core.targets import Target
from lightning_admm.training import health
from lightning_admm.training.method import Method, by_name
from lightning_admm.training.replicas import Replicas
from lightning_admm.training.statistics import RecentBatches


class FeasibleWeights:
    """Shows feasible weights and their statistics in the model, and hides them again, bit for bit.

    Attributes:
        are_shown: Whether the model holds them now.
        average: A moving average of the model. Its projection is then shown, in it and in the model.
        calibrated: The statistics of the feasible weights, until those change.
        replicas: The ranks' copies of the weights. Where they differ, the answers come from their mean.
    """

    def __init__(self, model: nn.Module, targets: Sequence[Target], batches: RecentBatches) -> None:
        self.model, self.targets, self.batches = model, targets, batches
        self.average: AveragedModel | None = None
        self.calibrated: list[Tensor] | None = None
        self.are_shown, self._hidden, self.replicas = False, list[Tensor](), Replicas()

    def live(self) -> list[Tensor]:
        """The tensors that `show` overwrites."""
        return [target.x for target in self.targets] + self.batches.statistics() + self._averaging()

    def _averaging(self) -> list[Tensor]:
        if self.average is None:
            return []
        known = {id(t) for t in (*self.batches.statistics(), *(target.parameter for target in self.targets))}
        return [t.detach() for t in _tensors(self.model) + _tensors(self.average) if id(t) not in known]

    def show(self, methods: Sequence[Method], *, recalibrate: bool = True) -> None:
        """Put the methods' answers into the model, and keep the weights in training aside."""
        self.are_shown, self._hidden = True, [value.to("cpu", copy=True) for value in self.live()]
        try:
            self._put(methods)
            # An average may move at the end of an epoch too, without a step.
            if self.calibrated is not None and not (self.average and self.batches.kept):
                _copy(self.batches.statistics(), self.calibrated)
            elif recalibrate and self.batches.layers:
                before = health.fingerprints(self.targets)
                self.batches.recalibrate(self.targets)
                self.calibrated = [value.clone() for value in self.batches.statistics()]
                if health.overwritten(self.targets, before):  # the step clips its weights, for one
                    _copy(self.live(), self._hidden)
                    self._put(methods)
                    _copy(self.batches.statistics(), self.calibrated)
            if self.average:
                _copy(_tensors(self.average.module), _tensors(self.model))
        except BaseException:
            self.hide()
            raise

    def _put(self, methods: Sequence[Method]) -> None:
        is_averaged = bool(self.average and self.average.n_averaged)
        if self.average and is_averaged:
            _copy(_tensors(self.model), _tensors(self.average.module))
        for method in methods:
            answers = method.project([t.x for t in method.targets]) if is_averaged else method.answer()
            for target, answer in zip(method.targets, answers, strict=True):
                target.assign(answer)

    def hide(self) -> None:
        """Undo `show`."""
        if self.are_shown:
            shards.reshard(self.model)
            _copy(self.live(), self._hidden)
            self.are_shown, self._hidden = False, []
            self.replicas.hide()

    def state_dict(self) -> dict[str, Any]:
        """What `show` keeps aside."""
        hidden = self._hidden or [value.to("cpu", copy=True) for value in self.live()]
        rest, count = hidden[len(self.targets) :], len(self.batches.statistics())
        state = {"x": by_name(self.targets, hidden), "statistics": rest[:count]}
        return state | ({"averaging": rest[count:]} if self.average else {})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go back to those tensors, from a model that holds the feasible weights' statistics."""
        self.calibrated = [value.clone() for value in self.batches.statistics()]
        for target in self.targets:
            target.x.copy_(shards.scatter(state["x"][target.name], target.parameter))
        _copy(self.batches.statistics(), state["statistics"])
        if self.average and "averaging" in state:
            _copy(self._averaging(), state["averaging"])


def _tensors(model: nn.Module) -> list[Tensor]:
    return [*model.parameters(), *model.buffers()]


def _copy(destinations: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for destination, source in zip(destinations, sources, strict=True):
        destination.detach().copy_(source.detach())
