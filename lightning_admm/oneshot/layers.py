"""Compress one weight: by ADMM where the batches reach it, and by projection where they do not."""

import math
import re

from torch import Tensor

from lightning_admm.constraints import Constraint
from lightning_admm.core.targets import Target
from lightning_admm.oneshot.capture.calibration import Calibration
from lightning_admm.oneshot.moments import DAMPING, Problem
from lightning_admm.oneshot.report import LayerReport
from lightning_admm.oneshot.solver import solve

LOOKUP = "projected: a table that is looked up"
VECTOR = "projected: a vector"
UNSEEN = "not calibrated: no batch reached it in a linear layer, a convolution or attention"
SILENT = "not calibrated: its inputs were all zero"
AFFORDED = "left as it is: the budget has room for it"
SCARCE = "fewer rows than inputs"

# A weight that is also looked up must stay near its dense values in every direction.
_LOOKUP_DAMPING = 0.3
_ROWS_FOR_ERROR = 256
_SILENT_ARGUMENTS = re.compile(r"(\w+=None|scale='channel'|scope='global')(, )?|sparsity=|grid=")


def problem_of(calibration: Calibration, target: Target) -> tuple[Problem, int] | None:
    """A target's problem and its number of rows, unless the batches say nothing about it."""
    if target not in calibration.forms:
        return None
    moments = calibration.moments(target)
    if not moments.diagonal().any():
        return None
    damping = _LOOKUP_DAMPING if target in calibration.looked_up else DAMPING
    return moments.problem(damping), int(moments.counts.min())


def compress_layer(
    calibration: Calibration, target: Target, constraint: Constraint | None, gains: Tensor | None = None
) -> LayerReport:
    """Move a target into a set of its own, if it has one. `gains` says how much each output counts."""
    if constraint is None:
        return LayerReport(target.name, "none", 0, None, density(target), AFFORDED)
    dense, rows, error = target.whole(target.x), 0, None
    if found := problem_of(calibration, target):
        (problem, rows), form = found, calibration.forms[target]
        weight = solve(problem, constraint, form, dense.dtype, gains)
        error = _relative_error(problem, form.matrices(weight))
        note = SCARCE if rows < problem.best.shape[2] else ""
    else:
        weight, note = next(constraint.project_all([dense])), _reason(calibration, target)
    calibration.assign(target, weight)
    return LayerReport(target.name, _short(repr(constraint)), rows, error, density(target), note)


def density(target: Target) -> float:
    """The share of a target's weights that are not zero."""
    return int(target.x.count_nonzero()) / target.x.numel()


def _short(call: str) -> str:
    """A constraint's text without the arguments that say nothing."""
    return _SILENT_ARGUMENTS.sub("", call).replace(", )", ")")


def _relative_error(problem: Problem, weights: Tensor) -> float:
    """On evenly spaced outputs, which is enough for a report."""
    some = slice(None, None, math.ceil(weights.shape[1] / _ROWS_FOR_ERROR))
    part = Problem(problem.best[:, some], problem.sizes, problem.correlations, problem.spread)
    signal = part.error(0 * part.best)
    return math.sqrt(max(part.error(weights[:, some]), 0) / signal) if signal > 0 else 0.0


def _reason(calibration: Calibration, target: Target) -> str:
    if target in calibration.forms:
        return SILENT
    if target in calibration.looked_up:
        return LOOKUP
    return VECTOR if target.parameter.ndim < 2 else UNSEEN
