"""ADMM as the papers state it: the penalty joins the loss, and there is no heuristic."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_admm.constraints.tensors import Lazy, widen
from lightning_admm.core import shards
from lightning_admm.core.iteration import dual_update_, penalty
from lightning_admm.core.targets import Group, Target
from lightning_admm.errors import SetupError, warn
from lightning_admm.training.method import Answers, Clock, Method, Phase
from lightning_admm.training.pieces import in_pieces
from lightning_admm.training.residuals import Residuals, measure
from lightning_admm.training.textbook import penalty as fused
from lightning_admm.training.textbook.diagnosis import Iteration, diagnose
from lightning_admm.training.textbook.inner_stop import Inexact, Patience
from lightning_admm.training.textbook.settings import Settings

_HISTORY = 200
# Besides at its end, a run is diagnosed half-way, once it has had this many iterations.
_EARLIEST = 10
_EARLIEST_IN_AN_ENDLESS_RUN = 100


class Textbook(Method):
    """From y = P(x) and λ = 0: the optimizer minimises L over x, then λ and y are updated."""

    phase, trains_dense = Phase.ADMM, True
    weight_state = ("y", "lam", "x_previous")
    plain_state = (
        "rho",
        "first_rho",
        "seed",
        "iterations",
        "inner_steps",
        "inner_epochs",
        "scores",
        "history",
        "gradient_square",
    )

    def __init__(self, groups: Sequence[Group], settings: Settings) -> None:
        super().__init__(groups)
        self.settings, self.rho, self.first_rho = settings, settings.first_rho or settings.rho, settings.rho
        self.seed = shards.from_every_rank(torch.initial_seed())[0] % 2**31
        self.iterations = self.inner_steps = self.inner_epochs = 0
        self.scores: list[float] = []
        self.history: list[list[float]] = []
        self.gradient_square: Tensor | None = None
        self.y = [
            self._stored(y)
            for group in groups
            for y in group.prox(Lazy(widen, group.weights()), 1 / self.rho)
        ]
        self.lam = [torch.zeros_like(y) for y in self.y]
        self.x_previous = [
            self._stored(t.x) for t in self.targets if isinstance(settings.inner_stop, Inexact)
        ]
        self._clock, self._solved = Clock(), False
        # A schedule of ρ may yet bring the remedy, so only the end of its run is diagnosed.
        self._looked, self._diagnosed = settings.next_rho is not None, not settings.diagnose
        self._counted: set[Target] = set()

    def _stored(self, value: Tensor) -> Tensor:
        return widen(value).to("cpu" if self.settings.offload else value.device, copy=True)

    def _terms(self) -> Iterator[tuple[Target, Tensor, Tensor]]:
        """Each target with its y and λ, on its own device."""
        for target, y, lam in zip(self.targets, self.y, self.lam, strict=True):
            yield target, y.to(target.parameter.device), lam.to(target.parameter.device)

    @property
    def is_counted(self) -> bool:  # type: ignore[override]
        return bool(self._counted)

    def penalty_value(self) -> Tensor:
        alike: dict[object, list[int]] = {}
        for i, target in enumerate(self.targets):
            alike.setdefault(shards.layout(target.parameter), []).append(i)
        values = [
            shards.total(
                fused.values([(self.targets[i].x, self.y[i], self.lam[i]) for i in group], self.rho),
                self.targets[group[0]].parameter,
            )
            for group in alike.values()
        ]
        return sum(values[1:], values[0])

    def differentiable_penalty(self) -> Tensor:
        if any(target.is_sharded for target in self.targets):
            raise SetupError(
                "admm_penalty() and penalty() need whole weights, and these are sharded. "
                "Drop the call: the penalty is added for you."
            )
        values = []
        for target, y, lam in self._terms():
            gap = target.parameter - y
            if gap.requires_grad:
                gap.register_hook(lambda _, target=target: self._counted.add(target))
            values.append(penalty(gap, lam, self.rho))
        return torch.stack(values).sum()

    def add_penalty_gradients(self, stepping: set[int], gradient_scale: float | Tensor) -> None:
        terms = []
        if not self.inner_steps:
            self._measure_gradient(stepping, gradient_scale)
        for target, y, lam in zip(self.targets, self.y, self.lam, strict=True):
            if id(target.parameter) not in stepping:
                continue
            if target in self._counted:
                self._counted.remove(target)
            elif target.parameter.requires_grad:
                terms.append((target.x, y, lam, shards.local_gradient(target.parameter)))
        fused.add_gradients_(terms, self.rho, gradient_scale)
        if isinstance(rule := self.settings.inner_stop, Inexact):
            self._solved = rule.is_met(*self._inexact_norms(gradient_scale), self.rho)  # type: ignore[call-arg]

    def _measure_gradient(self, stepping: Collection[int], scale: float | Tensor) -> None:
        """Note ‖∇f‖² for the diagnosis, without waiting for the device."""
        squares = []
        for target, y, lam in zip(self.targets, self.y, self.lam, strict=True):
            if id(target.parameter) in stepping and target.parameter.grad is not None:
                gradient = widen(shards.local_gradient(target.parameter))
                if target in self._counted:
                    gradient = gradient.clone()
                    fused.add_gradients_([(target.x, y, lam, gradient)], self.rho, -scale)
                squares.append(shards.total(torch.linalg.vector_norm(gradient).square(), target.parameter))
        if squares:
            square = (torch.stack(squares).sum() / scale**2).nan_to_num(0.0, 0.0).squeeze()
            self.gradient_square = (
                square if self.gradient_square is None else square.max(self.gradient_square)
            )

    def _inexact_norms(self, gradient_scale: float | Tensor) -> list[float]:
        """‖∇ₓL‖, ‖x − y‖ and ‖x − x_previous‖."""
        squares = torch.zeros(3, dtype=torch.float64)
        for (target, y, _), previous in zip(self._terms(), self.x_previous, strict=True):
            scaled = target.gradient()
            gradient = torch.zeros_like(widen(y)) if scaled is None else scaled / gradient_scale
            vectors = (gradient, target.x - y, target.x - previous.to(y.device))
            squares += shards.total(torch.stack([v.square().sum() for v in vectors]), target.parameter).cpu()
        return squares.sqrt().tolist()

    def advance(self, clock: Clock) -> None:
        self.inner_steps += clock.stepped
        self.inner_epochs += clock.epoch_ended
        self._clock = clock
        if clock.stepped:
            self._counted.clear()
        steps, epochs = self.settings.every_n_steps, self.settings.every_n_epochs
        due = self.inner_steps >= steps if steps else self.inner_epochs >= (epochs or 1)
        if self.inner_steps and (due or self._solved):
            clock.replicas.agree_(self.iterates())
            self.iterate()
        is_halfway = self.iterations >= _EARLIEST and clock.progress >= 0.5
        is_endless = self.iterations >= _EARLIEST_IN_AN_ENDLESS_RUN and not clock.progress
        if not self._looked and (is_halfway or is_endless):
            self._looked = True
            self._diagnose()

    def _diagnose(self) -> None:
        if not self._diagnosed and (message := diagnose(self.history)):
            self._diagnosed = True
            warn(message)

    def unfinished(self) -> str | None:
        where = f"in ADMM iteration {self.iterations + 1}, whose steps the weights do not reflect"
        return where if self.inner_steps else None

    def review(self) -> None:
        self._diagnose()
        if self._clock.run_ended and not (self._clock.epoch_ended or self.settings.every_n_steps):
            warn(
                "max_steps cut the schedule short in the middle of an epoch, so the last x-update was "
                "shorter than the others. The weights are feasible. To count x-updates in steps, set "
                "every_n_steps."
            )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if self.first_rho != (rho := self.settings.rho):
            warn(f"The checkpoint began at rho={self.first_rho:g}. This run goes on at rho={rho:g}.")
            self.rho = self.first_rho = rho

    def score(self, value: float) -> None:
        """Note the monitored metric, and end the x-update if `Patience` has run out."""
        rule = self.settings.inner_stop
        if isinstance(rule, Patience) and self.inner_steps:
            self.scores.append(value)
            if rule.is_met(self.scores):
                self.iterate()

    def iterate(self) -> None:
        """End the x-update: update λ and y, and then ρ."""
        self.residuals = self._update(self.y, self.lam)
        self._note(self.residuals)
        self.iterations += 1
        self.inner_steps, self.inner_epochs, self.scores, self._solved = 0, 0, [], False
        for target, previous in zip(self.targets, self.x_previous, strict=False):
            previous.copy_(target.x)
        if self.settings.next_rho:
            self.rho = self.settings.next_rho(self.rho, self.residuals)

    def _note(self, residuals: Residuals) -> None:
        """Add the iteration to the history, which keeps the first and the latest ones."""
        gradient = 0.0 if self.gradient_square is None else float(self.gradient_square) ** 0.5
        figures = (
            residuals.primal,
            residuals.dual / self.rho,
            residuals.x_squared**0.5,
            residuals.codes_changed,
        )
        self.history.append(list(Iteration(self.rho, gradient, *figures)))
        if len(self.history) > _HISTORY:
            del self.history[_HISTORY // 2]
        self.gradient_square = None

    def _update(self, ys: list[Tensor], lams: list[Tensor]) -> Residuals:
        """Update λ in place and replace the entries of `ys`, in the chosen order."""

        def ascend() -> None:
            for target, y, lam in zip(self.targets, ys, lams, strict=True):
                for own_lam, own_x, own_y in in_pieces(lam, target.x, y):
                    dual_update_(own_lam, own_x, own_y, self.rho)

        if self.settings.order == "dual-first":
            ascend()
        sums = []
        constraints = [group.constraint for group in self.groups for _ in group.targets]
        seed = self.seed + 1_000_003 * self.iterations
        for i, y in enumerate(self.settings.update(self.groups, ys, lams, self.rho, seed)):
            sums.append(measure(constraints[i], self.targets[i], self.targets[i].x, y, ys[i]))
            ys[i] = y.to(lams[i].device)
        if self.settings.order == "projection-first":
            ascend()
        return Residuals.read(sums, self.rho)

    def answer(self) -> Answers:
        """P(y). If the run ends within an x-update, y is what closing that x-update gives."""
        ys = list(self.y)
        if self.inner_steps and (self._clock.run_ended or isinstance(self.settings.inner_stop, Patience)):
            self._update(ys, [lam.clone() for lam in self.lam])
        return self.project(ys)
