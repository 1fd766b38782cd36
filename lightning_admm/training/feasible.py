"""The switch between the weights in training and those that would ship."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from lightning_admm.core import shards
from lightning_admm.training import snapshots
from lightning_admm.training.coverage import Coverage
from lightning_admm.training.method import Method
from lightning_admm.training.recording import Recorder
from lightning_admm.training.replicas import Replicas
from lightning_admm.training.statistics import reestimate, statistics_of


class FeasibleWeights:
    """Swaps feasible weights and their statistics into the model, and out again, bit for bit.

    Args:
        coverage: The weights.
        recorder: The model and its latest batches.
        average: A moving average of the model. Its feasible form is then swapped in, there and in the model.

    Attributes:
        replicas: The ranks' copies of the weights. Where they differ, the answers come from their mean.
        dense: While the feasible weights are in, the values that they were made from.
    """

    def __init__(self, coverage: Coverage, recorder: Recorder, average: AveragedModel | None) -> None:
        self._coverage, self._recorder, self._model = coverage, recorder, recorder.model
        self._average, self.replicas = average, Replicas()
        self.dense: snapshots.Snapshot = {}
        self._training: snapshots.Snapshot | None = None
        self._averaging: list[Tensor] = []
        self._statistics: list[Tensor] | None = None

    @property
    def are_in(self) -> bool:
        """Whether the model holds the feasible weights now."""
        return self._training is not None

    def live(self) -> list[Tensor]:
        """The tensors that `swap_in` overwrites."""
        return [*self._adjustable().values(), *self._others_of_average()]

    def _adjustable(self) -> snapshots.Snapshot:
        return snapshots.adjustable_values(self._model, self._coverage.targets)

    def _running(self) -> list[Tensor]:
        return statistics_of(self._model.modules())

    def _others_of_average(self) -> list[Tensor]:
        if self._average is None:
            return []
        known = {id(t) for t in (*self._running(), *(target.parameter for target in self._coverage.targets))}
        return [t.detach() for t in _tensors(self._model) + _tensors(self._average) if id(t) not in known]

    def swap_in(
        self, methods: Sequence[Method], one_shot: Callable[[], bool] | None, *, alone: bool, replay: bool
    ) -> None:
        """Put feasible weights into the model, and keep the weights in training aside.

        Args:
            methods: They give the answers.
            one_shot: Tries to make the model's weights feasible in their place, and says whether it has.
            alone: Whether this rank must do without the others.
            replay: Whether the recorded batches may run, for the running statistics.
        """
        if self.replicas.differ and not alone:
            self.replicas.show()
        self._training = self.dense = snapshots.on_cpu(self._adjustable())
        self._averaging = [value.to("cpu", copy=True) for value in self._others_of_average()]
        try:
            if is_averaged := bool(self._average and self._average.n_averaged):
                assert self._average is not None
                _copy(_tensors(self._model), _tensors(self._average.module))
                self.dense = snapshots.on_cpu(snapshots.live_values(self._model, self._coverage.targets))
            if not (one_shot and one_shot()):
                _put_answers(methods, of_live_weights=is_averaged)
                self._put_statistics(alone, replay)
            if self._average:
                _copy(_tensors(self._average.module), _tensors(self._model))
        except BaseException:
            self.swap_out()
            raise

    def _put_statistics(self, alone: bool, replay: bool) -> None:
        # An average may move at the end of an epoch too, without a step.
        if self._statistics is not None and not (self._average and len(self._recorder)):
            _copy(self._running(), self._statistics)
        elif replay:
            reestimate(self._recorder, alone=alone)
            self.keep_statistics()

    def swap_out(self) -> None:
        """Undo `swap_in`."""
        if self._training is not None:
            snapshots.put(self._model, self._training)
            _copy(self._others_of_average(), self._averaging)
            self._training, self.dense, self._averaging = None, {}, []
            self.replicas.hide()

    def keep_statistics(self) -> None:
        """Take the model's running statistics for those of the feasible weights, until `forget`."""
        self._statistics = [value.clone() for value in self._running()]

    def forget(self) -> None:
        """Take note that the weights have changed."""
        self._statistics = None

    def restart_average(self) -> None:
        """Keep the weights so far out of the moving average."""
        if self._average:
            self._average.n_averaged.zero_()

    def state_dict(self, *, with_vectors: bool, with_feasible: bool) -> dict[str, Any]:
        """What `swap_in` keeps aside, and if asked the statistics that it puts in."""
        values, tensors = (
            self._training or snapshots.on_cpu(self._adjustable()),
            snapshots.tensors_of(self._model),
        )
        names = {id(tensor): name for name, tensor in tensors.items()}
        x = {target.name: values[target.name] for target in self._coverage.targets}
        state: dict[str, Any] = {
            "x": snapshots.saved(self._model, x),
            "statistics": [values[names[id(value)]] for value in self._running()],
        }
        if with_vectors:
            vectors = {n: v for n, v in values.items() if isinstance(tensors[n], nn.Parameter) and n not in x}
            state["vectors"] = snapshots.saved(self._model, vectors)
        if self._average:
            state["averaging"] = self._averaging or [
                v.to("cpu", copy=True) for v in self._others_of_average()
            ]
        return state | ({"feasible_statistics": self._statistics} if with_feasible else {})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go back to those tensors. The model must hold the feasible statistics, or else the state."""
        self.keep_statistics()
        self._statistics = state.get("feasible_statistics", self._statistics)
        snapshots.put(self._model, snapshots.loaded(self._model, state["x"] | state.get("vectors", {})))
        _copy(self._running(), state["statistics"])
        if self._average and "averaging" in state:
            _copy(self._others_of_average(), state["averaging"])


def _put_answers(methods: Sequence[Method], *, of_live_weights: bool) -> None:
    for method in methods:
        answers = method.project([t.x for t in method.targets]) if of_live_weights else method.answer()
        for target, answer in zip(method.targets, answers, strict=True):
            target.assign(answer)


def _tensors(model: nn.Module) -> list[Tensor]:
    shards.reshard(model)
    return [*model.parameters(), *model.buffers()]


def _copy(destinations: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for destination, source in zip(destinations, sources, strict=True):
        destination.detach().copy_(source.detach())
