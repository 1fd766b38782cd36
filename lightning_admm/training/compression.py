"""One training run under constraints, in any loop."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_admm.budget import bind
from lightning_admm.core import shards
from lightning_admm.core.layouts import InputAxes
from lightning_admm.core.patterns import Constraints, as_rules
from lightning_admm.errors import DivergenceError, SetupError, warn
from lightning_admm.training import algorithms, health
from lightning_admm.training.auto.start import Calibrating, has_much_to_lose
from lightning_admm.training.baselines import Dense
from lightning_admm.training.coverage import Coverage
from lightning_admm.training.feasible import FeasibleWeights
from lightning_admm.training.method import Clock, Method, Position, Schedule
from lightning_admm.training.plain_loop import PlainLoop, unwrapped
from lightning_admm.training.randomness import random_state, same_random_state, set_random_state
from lightning_admm.training.record import Record, check_same_setup, describe, recorded_ties
from lightning_admm.training.residuals import Residuals
from lightning_admm.training.statistics import RecentBatches
from lightning_admm.training.stepper import Stepper, parameters_of, sum_of
from lightning_admm.training.textbook.updates import Update
from lightning_admm.training.tracing import traced
from lightning_admm.width.bound import bind_width, bound_width, explained
from lightning_admm.width.graph import OUTPUTS, Run
from lightning_admm.width.ties import Tie

_LONGER = 1.05


class Compression:
    """Trains a model, in a loop of your own, so that its weights end up exactly in the constraints' sets.

    Hooks on the optimizer's `step` do the work. A loop needs `feasible` and `finish`, and to resume
    `state_dict` and `load_state_dict`. The members below those serve the Lightning callbacks.

    - Divide the batches by any accumulation to get `steps`. A gradient scaler's skipped steps do not count,
      so 90% is taken as a whole run. With fewer, or with more than `steps`, a warning says so.
    - Textbook ADMM's penalty joins the gradients after your clipping, unless the loss has `penalty()`.
    - Loading weights restarts the methods from them, at the same point of the schedule. Feasible ones, as
      `load_best_model_at_end` loads, come out of `finish` unchanged.
    - A resume from the end of an epoch is exact, and in one process restores the global random generators.

    Args:
        model: The network that the loop calls, on its final device and in its final dtype.
        optimizer: The optimizer that trains it.
        constraints: One constraint, or a mapping from name patterns to a constraint or None.
        steps: How many times the optimizer steps in the whole run.
        epochs: How many passes over the data those steps make.
        rho: `"auto"` runs the tuning-free recipes. A number runs textbook ADMM with that ρ.
        every_n_steps: In textbook ADMM, the length of an x-update. The default is one epoch.
        update: In textbook ADMM, `Randomized(p)` or `Soft(beta)`.
        input_axes: From name patterns to the axes of a weight's inputs, where its layer does not say.
    """

    finished: bool
    shows_progress = True
    _has_lengthened = False
    _loop: PlainLoop | None = None

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        constraints: Constraints,
        *,
        steps: int,
        epochs: float = 1,
        rho: float | Literal["auto"] = "auto",
        every_n_steps: int | None = None,
        update: Update | None = None,
        input_axes: InputAxes | None = None,
    ) -> None:
        model, optimizer = unwrapped(model, optimizer)
        settings = algorithms.settings_for(
            as_rules(constraints), rho, every_n_steps=every_n_steps, update=update
        )
        self._prepare(model, Coverage(model, constraints, input_axes=input_axes), algorithms.admm(settings))
        self._loop = PlainLoop(self, optimizer, steps, epochs)

    @contextmanager
    def feasible(self) -> Iterator[None]:
        """Hold the weights that would ship in the model, for a block that leaves no trace in training.

        Under several processes, every rank must enter.
        """
        was_shown = self.weights.are_shown
        with same_random_state(self.targets[0].parameter.device):
            self.show()
            try:
                yield
            finally:
                if not (was_shown or self.finished):
                    self.weights.hide()

    def finish(self) -> None:
        """Make the weights feasible for good, remove every hook, and warn if the run fell short."""
        if self.finished:
            return
        if self._loop:
            self._loop.end()
        self.end_calibration(early=bool(self.batches.first))
        self.show()
        self.finished = True
        self.stepper.unwatch()
        self._warn_if_untraced()
        health.check_survivors(self.targets)
        for method in self.methods:
            method.review()
        self.warn_if_cut()

    def penalty(self) -> Tensor:
        """The differentiable term <λ, x − y> + ρ/2 ‖x − y‖², for those who add it to the loss themselves.

        It is then not added a second time. It is zero unless textbook ADMM is running.
        """
        terms = [] if self.weights.are_shown else [m.differentiable_penalty() for m in self.methods]
        total = sum_of(terms)
        return torch.zeros((), device=self.targets[0].parameter.device) if total is None else total

    def step_gain(self) -> float | None:
        """Under `rho="auto"`, the largest ratio of a weight's step to the optimizer's, in length, of late."""
        gains = [own.max().to(self.targets[0].x.device) for m in self.methods for own in m.step_gains()]
        return float(torch.stack(gains).max()) if gains else None

    def news_of_longer_steps(self) -> str | None:
        """What to tell the user, the first time that `step_gain` is clearly above 1."""
        if self._has_lengthened or (gain := self.step_gain()) is None or gain < _LONGER:
            return None
        self._has_lengthened = True
        return (
            f"Step {self.schedule.latest[1]:.0f}: the gradients show that the constrained weights' steps "
            f"stop short, so these are now up to {gain:.1f} times as long as the optimizer's."
        )

    def state_dict(self) -> dict[str, Any]:
        """What resuming needs beside the model's and the optimizer's own state, as plain data."""
        if shards.world_size() == 1:  # so that rank 0 alone may save
            with self.feasible():
                pass
        extras = {
            "random": [random_state(self.targets[0].parameter.device)],
            "calibrated": self.weights.calibrated,
        }
        return copy.deepcopy(self.record() | extras)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume from what `state_dict` gave. The model's own state may be loaded before or after."""
        if self.weights.are_shown:
            raise SetupError(
                "The model holds its feasible weights. Load into a new Compression, outside feasible()."
            )
        self.restore(state)
        if len(state.get("random", ())) == shards.world_size() == 1:
            set_random_state(state["random"][0], self.targets[0].parameter.device)
        if self._loop:
            self._loop.resume(state)

    @classmethod
    def driven(
        cls, model: nn.Module, constraints: Constraints, algorithm: algorithms.Algorithm, **options: Any
    ) -> Self:
        """A dense run without hooks, whose owner calls `start`, and its `stepper`."""
        compression = cls.__new__(cls)
        compression._prepare(model, Coverage(model, constraints, **options), algorithm)
        return compression

    def _prepare(self, model: nn.Module, coverage: Coverage, algorithm: algorithms.Algorithm) -> None:
        self.model, self.algorithm, self._coverage = model, algorithm, coverage
        self.is_sharded = any(shards.is_sharded(parameter) for parameter in model.parameters())
        self.batches = RecentBatches(model)
        self.weights = FeasibleWeights(model, [], self.batches)
        self._ties: list[Tie] | None = None
        self._whole: dict[str, str] = {}
        self._cover()
        self.needs_trace = self.width is not None
        self.schedule, self.clock, self.has_known_length = Schedule(), Clock(), True
        self.started = self.finished = self._replicas_differ = False
        self.stepper = Stepper(self)

    def _cover(self) -> None:
        self.waiting = self._coverage.waiting
        groups = bind_width(self.model, self._coverage.groups, self._ties, self._whole, self.waiting)
        self.groups, self.width = bind(self.model, groups), bound_width(groups)
        self.targets = self.weights.targets = [target for group in self.groups for target in group.targets]
        self.methods: Sequence[Method] = [Dense(self.groups)]

    def trace(self, run: Run, *, is_final: bool = True) -> None:
        """Find the channels that `Width` ties, before the first step. The methods start anew on them."""
        was_shown = self.weights.are_shown
        self.weights.hide()
        try:
            self._ties, self._whole = traced(self.model, run)
            self._cover()
            self.needs_trace = not is_final
            if self.started:
                self.start(self.schedule.origin)
        finally:
            if was_shown:
                self.show(alone=True)
        whole = {name: why for name, why in self.width.whole.items() if why != OUTPUTS} if self.width else {}
        if whole and is_final:
            warn(f"{self.width} leaves some layers at their full width. {explained(whole)}")

    def _warn_if_untraced(self) -> None:
        if self.width and self._ties is None:
            warn(
                f"{self.width} has seen no input yet, so these weights still have all their channels. Call "
                "the model first, or give a LightningModule an example_input_array."
            )

    def admit(self, optimizers: Iterable[Optimizer], position: Position) -> bool:
        """If frozen weights have joined an optimizer, start again with them for the rest of the run."""
        held = {id(p) for optimizer in optimizers for p in parameters_of(optimizer) if p.requires_grad}
        if joined := self._coverage.admit([name for name, p in self.waiting.items() if id(p) in held]):
            self._cover()
            self.needs_trace = self.width is not None and (self.needs_trace or self._ties is None)
            if self.started:
                self.start(position)
        return joined

    @property
    def residuals(self) -> Residuals:
        """The latest residuals, over all methods."""
        return sum((method.residuals for method in self.methods), Residuals())

    def start(self, position: Position = (0.0, 0.0), *, calibrates: bool | None = None) -> None:
        """End the dense phase, and hand the groups to their methods, by way of one shot if that is due."""
        shards.reshard(self.model)
        self._agree()
        self.schedule, self.weights.calibrated = Schedule(origin=position, latest=position), None
        if calibrates is None:
            calibrates = self.algorithm.calibrates and shards.from_every_rank(self.needs_calibration())[0]
        self.started, self.batches.first = True, None
        if calibrates:
            self.methods = [Calibrating(self.groups, self.batches)]
        else:
            self.methods = self.algorithm.start(self.groups)
        self.weights.replicas.restart()

    def _agree(self) -> None:
        self.weights.replicas.agree_([p.detach() for p in self.model.parameters() if p.requires_grad])

    def needs_calibration(self) -> bool:
        """Whether a start from the live weights would go through one shot, by this rank's own view."""
        can = self.algorithm.calibrates and not (self.is_sharded or self.width)
        return can and has_much_to_lose(self.groups)

    def end_calibration(self, *, early: bool = False) -> None:
        """Make the one-shot start, if its batches have gathered or `early` with those that have."""
        if isinstance(method := self.methods[0], Calibrating) and (early or method.is_due):
            self.weights.hide()
            self.check_finite()
            self._agree()
            self.methods = method.hand_over(self.algorithm.start, self.shows_progress)
            self.weights.replicas.restart()
            self.weights.calibrated = None
            if self.weights.average:
                self.weights.average.n_averaged.zero_()  # dense weights stay out of it

    def score(self, value: float) -> None:
        """Tell the methods a monitored metric of the weights on show, which may change those."""
        self.weights.hide()
        self._agree()
        for method in self.methods:
            method.score(value)
        self.show()

    def show(self, *, recalibrate: bool = True, alone: bool = False) -> None:
        """Put feasible weights into the model. `alone`, they are not compared with other ranks'."""
        if self.weights.are_shown:
            return
        self.check_finite(alone=alone)
        if self.weights.replicas.differ and not alone:
            self.weights.replicas.show()
        elif not (alone or self._replicas_differ or (self._loop and not self._loop.has_ended)):
            self._replicas_differ = health.warn_about_unequal_replicas(self.targets)
        self.weights.show(self.methods, recalibrate=recalibrate)

    def check_finite(self, *, alone: bool = False) -> None:
        """Stop the run at the first parameter or method state that holds NaN or infinity."""
        jointly = self.is_sharded or (self.weights.replicas.differ and not alone)
        if name := health.first_not_finite(self.model, self.methods, sharded=jointly):
            raise self.diverged(f"{name} holds NaN or infinity")

    def diverged(self, symptom: str) -> DivergenceError:
        """The error that stops a run with this symptom."""
        lower = "".join(
            f"lower rho from {m.rho:g} or " for m in self.methods if m.penalty_value() is not None
        )
        return DivergenceError(
            f"Training diverged: {symptom}. No file was written from these weights. Check the data and "
            f"the loss, or {lower}lower the learning rate."
        )

    def warn_if_cut(self) -> None:
        """Warn about a run that has stopped before its planned end."""
        if not self.started:
            when: str | None = "before its constrained phase"
        elif self.has_known_length:
            when = f"at {self.schedule.progress:.0%} of its schedule"
        else:
            when = next(filter(None, (method.unfinished() for method in self.methods)), None)
        if when and not (self.started and self.clock.run_ended):
            length = "steps" if self._loop else "max_epochs or max_steps"
            warn(
                f"The run was cut short {when}. The weights are feasible, but likely less accurate than a "
                f"full run's. Resume from a checkpoint, or set {length} to the length you want."
            )

    def record(self, *, resumable: bool = True) -> Record:
        """The setup, and under `"run"` all that resuming needs beside the feasible weights."""
        self._warn_if_untraced()
        described = describe(self.groups, self.algorithm.description)
        if not resumable:
            return described
        run = {"started": self.started, "schedule": asdict(self.schedule), **self.weights.state_dict()}
        states = [method.state_dict() for method in self.methods]
        run["methods"] = (
            copy.deepcopy(states) if self.weights.replicas.differ else states
        )  # or hiding changes it
        run |= {"calibrating": True} if self.batches.first is not None else {}
        unfrozen = self._coverage.unfrozen()
        return described | {"run": run} | ({"unfrozen": unfrozen} if unfrozen else {})

    def check_same_setup(self, saved: Record) -> None:
        """Refuse the record of another setup. Weights that had joined its run may be frozen again."""
        if isinstance(saved, dict) and (self._coverage.admit(saved.get("constraints", ())) or self.width):
            self._ties, self._whole = recorded_ties(saved, self.model), {}
            self._cover()
            self.needs_trace = self.width is not None and self._ties is None
        check_same_setup(saved, self.groups, self.algorithm.description)

    @torch.no_grad()
    def restore(self, saved: Record) -> None:
        """Go on from a record of this same setup."""
        self.check_same_setup(saved)
        shards.reshard(self.model)
        self._coverage.unfreeze(saved.get("unfrozen", ()))
        run = saved["run"]
        if run["started"]:
            self.start(calibrates=run.get("calibrating", False))
        self.schedule = Schedule(**run["schedule"])
        for method, own in zip(self.methods, run["methods"], strict=True):
            method.load_state_dict(own)
        self.weights.load_state_dict(run)
        self.weights.calibrated = saved.get("calibrated", self.weights.calibrated)

    def warn_if_longer(self, end: Position) -> None:
        """Warn if a restored recipe had been laid out over a shorter run."""
        schedule = self.schedule
        if self.algorithm.needs_length and schedule.share(schedule.latest, end) < schedule.progress - 1e-9:
            warn(
                f"The checkpoint had done {schedule.progress:.0%} of a shorter run, and the recipe does "
                "not go back to an earlier phase. To use the whole length, start a new run from its weights."
            )
