"""One training run under constraints: its methods, and the switch between training and feasible weights."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from lightning_admm.core import shards
from lightning_admm.core.patterns import listing, plain_name
from lightning_admm.core.targets import Group
from lightning_admm.errors import DivergenceError, warn
from lightning_admm.training import health, norms
from lightning_admm.training.baselines import Dense
from lightning_admm.training.method import Clock, Method, Starter
from lightning_admm.training.residuals import Residuals
from lightning_admm.training.schedule import Schedule
from lightning_admm.training.textbook.admm import Textbook


class Run:
    """Starts as dense training. `start` hands the groups to their methods.

    Args:
        model: The network.
        groups: Its constrained weights.
        starter: Makes the methods.
        description: The method's settings that a resumed run must share.
        recalibrate: Sets the normalization statistics to those of the weights in the model.
    """

    def __init__(
        self,
        model: nn.Module,
        groups: Sequence[Group],
        starter: Starter,
        description: str,
        recalibrate: Callable[[], None],
    ) -> None:
        self.model, self.groups, self.description = model, groups, description
        self.targets = [target for group in groups for target in group.targets]
        self.methods: Sequence[Method] = [Dense(groups)]
        self.started, self.schedule = False, Schedule()
        self.task_loss: Tensor | None = None
        self.penalty: Tensor | None = None
        self._starter, self._recalibrate = starter, recalibrate
        self._norms = norms.tracking_layers(model)
        self.is_sharded = any(shards.is_sharded(parameter) for parameter in model.parameters())
        self._replicas_differ = False
        self._hidden: list[Tensor] | None = None
        self._calibrated: list[Tensor] | None = None

    @property
    def textbook(self) -> Textbook | None:
        """The method, if it is textbook ADMM."""
        return self.methods[0] if isinstance(self.methods[0], Textbook) else None

    @property
    def residuals(self) -> Residuals:
        """The latest residuals, over all methods."""
        return sum((method.residuals for method in self.methods), Residuals())

    def start(self) -> None:
        """End the dense phase."""
        shards.reshard(self.model)
        self.methods, self.started, self._calibrated = self._starter(self.groups), True, None

    def before_step(self, parameters: Sequence[Tensor], gradient_scale: float | Tensor) -> None:
        """Act on the gradients that an optimizer of these parameters is about to use."""
        self._calibrated = None
        if all(parameter.grad is None for parameter in parameters):
            return
        if self.textbook:
            self.textbook.add_gradients(parameters, gradient_scale)
        stepping = {id(parameter) for parameter in parameters}
        for method in self.methods:
            if any(id(target.parameter) in stepping for target in method.targets):
                method.observe(gradient_scale)

    def advance(self, clock: Clock) -> None:
        """Act on the weights that a batch left."""
        self._calibrated = None
        try:
            for method in self.methods:
                method.advance(clock)
        except (ArithmeticError, LookupError, RuntimeError, ValueError):
            if not self.is_sharded:
                self.check_finite()  # NaN can break a projection, and is then the cause to report
            raise

    def check_finite(self) -> None:
        """Stop the run at the first parameter or method state that holds NaN or infinity."""
        shards.reshard(self.model)
        parameters = self.model.named_parameters()
        named = [(t.name, t.x) for t in self.targets]
        known = {id(target.parameter) for target in self.targets}
        named += [
            (plain_name(n), shards.local(p)) for n, p in parameters if p.requires_grad and id(p) not in known
        ]
        named += [
            (t.name, v) for method in self.methods for t, v in method.carried() if v.is_floating_point()
        ]
        if name := health.first_not_finite(named, sharded=self.is_sharded):
            raise self.diverged(f"{name} holds NaN or infinity")

    def diverged(self, symptom: str) -> DivergenceError:
        """The error that stops a run with this symptom."""
        lower = f"lower rho from {self.textbook.rho:g} or " if self.textbook else ""
        return DivergenceError(
            f"Training diverged: {symptom}. No file was written from these weights. Check the data and "
            f"the loss, or {lower}lower the learning rate."
        )

    def _check_replicas(self) -> None:
        if not self._replicas_differ and (names := health.unequal_replicas(self.targets)):
            self._replicas_differ = True
            warn(
                f"The ranks hold different values of {listing(names)}, and only rank 0's are saved. Under "
                "FSDP2, call fully_shard on a module that holds them. Otherwise use the strategy ddp."
            )

    def live(self) -> list[Tensor]:
        """The tensors of the model that `show` overwrites."""
        return [target.x for target in self.targets] + norms.statistics(self._norms)

    def show(self, *, recalibrate: bool = True, alone: bool = False) -> None:
        """Put feasible weights and their statistics into the model, and keep the ones in training aside.

        Args:
            recalibrate: Recompute the normalization statistics.
            alone: Do not compare the weights with those of other ranks, which may be gone.
        """
        if self._hidden is not None:
            return
        self.check_finite()
        if not alone:
            self._check_replicas()
        self._hidden = [value.to("cpu", copy=True) for value in self.live()]
        try:
            self._put_answers()
            if self._calibrated is not None:
                _copy(norms.statistics(self._norms), self._calibrated)
            elif recalibrate and self._norms:
                before = health.fingerprints(self.targets)
                self._recalibrate()
                if health.overwritten(self.targets, before):  # the step clips its weights, for one
                    _copy(self.live()[: len(self.targets)], self._hidden[: len(self.targets)])
                    self._put_answers()
                self._calibrated = [value.clone() for value in norms.statistics(self._norms)]
        except BaseException:
            self.hide()
            raise

    def _put_answers(self) -> None:
        for method in self.methods:
            for target, answer in zip(method.targets, method.answer(), strict=True):
                target.x.copy_(answer)

    def hide(self) -> None:
        """Undo `show`, bit for bit."""
        if self._hidden is not None:
            shards.reshard(self.model)
            _copy(self.live(), self._hidden)
            self._hidden = None

    @contextmanager
    def feasible(self) -> Iterator[None]:
        """Show feasible weights for a while."""
        was_shown = self._hidden is not None
        self.show()
        try:
            yield
        finally:
            if not was_shown:
                self.hide()

    def state_dict(self) -> dict[str, Any]:
        """All that resuming needs beside the feasible weights, which must be on show."""
        assert self._hidden is not None
        return {
            "started": self.started,
            "schedule": asdict(self.schedule),
            "x": {
                t.name: shards.spread(x, t.parameter).cpu()
                for t, x in zip(self.targets, self._hidden, strict=False)
            },
            "statistics": self._hidden[len(self.targets) :],
            "methods": [method.state_dict() for method in self.methods],
        }

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume. The model must hold the feasible weights and statistics that were saved with the state."""
        shards.reshard(self.model)
        if state["started"]:
            self.start()
        self.schedule = Schedule(**state["schedule"])
        for method, own in zip(self.methods, state["methods"], strict=True):
            method.load_state_dict(own)
        self._calibrated = [value.clone() for value in norms.statistics(self._norms)]
        weights = [shards.scatter(state["x"][target.name], target.parameter) for target in self.targets]
        _copy(self.live(), weights + state["statistics"])


def _copy(destinations: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for destination, source in zip(destinations, sources, strict=True):
        destination.copy_(source)
