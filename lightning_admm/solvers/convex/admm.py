"""ADMM in consensus form: min Σ fᵢ(xᵢ) + h(y) subject to xᵢ = y. One term is the serial case."""

import math
import sys
import time
import traceback
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from lightning_admm.core.iteration import dual_update_, shifted, y_update
from lightning_admm.errors import DivergenceError, check_number
from lightning_admm.solvers.convex.rho import FixedRho
from lightning_admm.solvers.convex.workers import Workers

HISTORY = ("objective", "primal_residual", "dual_residual", "rho")
FIRST_POLISH = 10
_FLOOR = 1e-3
"""Where y or λ tends to zero, a residual is measured against this share of the first iterate's size."""


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """The options that all the solvers share."""

    rho: float | str = "auto"
    relaxation: float | str = "auto"
    tol: float = 1e-8
    max_iter: int = 10_000
    polish: bool = True
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.rho != "auto":
            check_number("rho, unless it is 'auto',", self.rho, 0, exclusive=True)
        if self.relaxation != "auto":
            check_number("relaxation, unless it is 'auto',", self.relaxation, 0, 2, exclusive=True)
        check_number("tol", self.tol, 0)
        check_number("max_iter", self.max_iter, 1, whole=True)

    def numbers(self) -> dict[str, float]:
        """What processes that work together must agree on, with 0 for "auto"."""
        return {k: 0 if v == "auto" else float(v) for k, v in vars(self).items() if k != "verbose"}


class State(NamedTuple):
    """y, and a λ for each of this process's terms, stacked."""

    y: Tensor
    lam: Tensor


class Splitting(ABC):
    """What the loop needs to know of f and h."""

    workers = Workers()
    terms = 1
    """N, the number of terms in all processes."""
    relaxation = 1.6
    x_update_error = 0.0
    """The squared gradient that the latest x-update left, if it is not exact."""
    advice = "Raise max_iter or tol."

    @abstractmethod
    def automatic_rho(self) -> FixedRho:
        """Where ρ starts, and how it moves."""

    @abstractmethod
    def x_update(self, v: Tensor, rho: float) -> Tensor:
        """For each of this process's terms, the minimiser of fᵢ(x) + ρ/2 ‖x − vᵢ‖²."""

    @abstractmethod
    def prox(self, zs: Sequence[Tensor], step: float) -> Iterator[Tensor]:
        """The proximal map of h."""

    @abstractmethod
    def objective(self, x: Tensor, y: Tensor) -> float:
        """This process's share of the objective, right after the x-update that gave x."""

    def polish(self, state: State, effort: int) -> State | None:
        """Guess the fixed point, with work in proportion to `effort` iterations."""
        return None

    def correct(self, state: State, settings: SolverOptions) -> State | None:
        """If f was only a model, improve it at this solution and say where to go on. None if it is done."""
        return None


@dataclass(frozen=True)
class Solution:
    """What a solver found.

    Attributes:
        y: The answer, which obeys the constraint.
        lam: The multipliers of this process's terms, stacked.
        converged: Whether both residuals met the tolerance.
        history: The `objective`, `primal_residual`, `dual_residual` and `rho` of each iteration.
    """

    y: Tensor
    lam: Tensor
    converged: bool
    history: dict[str, np.ndarray]

    @property
    def objective(self) -> float:
        """The objective at the last iteration."""
        return float(self.history["objective"][-1])

    @property
    def n_iter(self) -> int:
        """How many iterations ran."""
        return len(self.history["objective"])


class Step(NamedTuple):
    """Where one iteration led, and the norms that judge it."""

    state: State
    objective: float
    primal: float
    dual: float
    movement: float
    size: float
    dual_size: float

    def relative(self, floor: float, dual_floor: float) -> tuple[float, float]:
        """Both residuals, as shares of the sizes of the iterates."""
        return (
            self.primal / max(self.size, floor, sys.float_info.min),
            self.dual / max(self.dual_size, dual_floor, sys.float_info.min),
        )


def advance(problem: Splitting, state: State, rho: float, relaxation: float) -> Step:
    """One iteration. It sends two vectors of y's size, and eight numbers."""
    workers, n, (previous, lam) = problem.workers, problem.terms, state
    x = problem.x_update(shifted(previous, lam, -rho), rho)
    relaxed = torch.lerp(previous, x, relaxation)
    x_sum, lam_sum = workers.sum(torch.stack([relaxed, lam]).sum(1))
    y = next(y_update(problem.prox, [x_sum / n], [lam_sum], n * rho))
    lam = lam.clone()
    dual_update_(lam, relaxed, y, rho)

    ys = y.expand_as(x)
    squares = torch.stack([x - ys, ys - previous, x - previous, x, ys, lam]).flatten(1).square_().sum(1)
    *sums, objective = workers.total([*squares.tolist(), problem.x_update_error, problem.objective(x, y)])
    primal, change, movement, x_size, y_size, lam_size, error = map(math.sqrt, sums)
    return Step(
        State(y, lam), objective, primal, rho * change + error, movement, max(x_size, y_size), lam_size
    )


@torch.no_grad()
def iterate(problem: Splitting, state: State, settings: SolverOptions) -> Solution:
    """Iterate until both relative residuals are at most `tol`.

    Polishing is tried after 10, 20, 40 … iterations and at the end. Its guess counts only if an
    iteration from there has smaller residuals, so the stopping rule alone says when a problem is solved.
    """
    schedule = problem.automatic_rho() if settings.rho == "auto" else FixedRho(float(settings.rho))
    relaxation = problem.relaxation if settings.relaxation == "auto" else float(settings.relaxation)
    rows, next_polish, next_report = [], FIRST_POLISH, 0.0
    for iteration in range(1, settings.max_iter + 1):
        rho = schedule.rho
        step = advance(problem, state, rho, relaxation)
        if not math.isfinite(step.primal + step.dual):
            raise DivergenceError(
                f"ADMM reached NaN or infinity at iteration {iteration}, with rho={rho:.3g}. Check that the "
                "objective is finite and bounded below, scale the data, or raise rho."
            )
        if iteration == 1:
            floors = _FLOOR * step.size, _FLOOR * rho * step.size
        residuals = step.relative(*floors)
        if settings.polish and (iteration == next_polish or max(residuals) <= settings.tol):
            next_polish = 2 * iteration
            if (guess := problem.polish(step.state, max(iteration, FIRST_POLISH))) is not None:
                trial = advance(problem, guess, rho, relaxation)
                if max(trial.relative(*floors)) < max(residuals):
                    step, residuals = trial, trial.relative(*floors)
        state, converged = step.state, max(residuals) <= settings.tol
        if converged and (corrected := problem.correct(state, settings)) is not None:
            state, converged, next_polish = corrected, False, iteration + 1
        rows.append((step.objective, step.primal, step.dual, rho))
        if settings.verbose and not problem.workers.rank and (converged or time.monotonic() > next_report):
            next_report = time.monotonic() + 1
            print(
                f"iteration {iteration}: objective {step.objective:.8g}, {_describe(residuals)}", flush=True
            )
        if converged:
            break
        schedule.update(*residuals, step.movement)
    else:
        warnings.warn(
            f"ADMM stopped at max_iter={settings.max_iter} with {_describe(residuals)}, where "
            f"tol={settings.tol:g}. {problem.advice}",
            ConvergenceWarning,
            stacklevel=_callers_level(),
        )
    return Solution(*state, converged, dict(zip(HISTORY, np.array(rows).T, strict=True)))


def _callers_level() -> int:
    """The stack level of the code that called the solver."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return next(
        (i for i, name in enumerate(modules, 1) if not name.startswith(("lightning_admm.", "torch."))), 1
    )


def _describe(residuals: tuple[float, float]) -> str:
    return "relative residuals of {:.1e} (primal) and {:.1e} (dual)".format(*residuals)
