"""When dense training should hand over to training under the constraint.

Dense training and then one shot loses only what the constraint costs. Training under the constraint can win
some of that back, but it learns more slowly: rounding hides the steps that are smaller than a cell of the
grid. So it pays once the model has little left to learn, if the cost is real and enough steps remain.

Cost and learning are both measured as squared changes of the model's outputs, over their variance.
"""

import math
from typing import NamedTuple

FIRST_SHARE = 0.02
"""The first window of steps is this share of the run. Each later one doubles the steps so far."""

FEWEST_STEPS = 8
"""A window has at least this many steps."""

LAST_SHARE = 0.5
"""A run that is further along than this stays dense."""

RUINOUS = 0.25
"""A cost at which little of the model is left. One shot hardly ever has it, and a plain projection often."""

_LEAST_RATIO = 0.15
_FEWEST_STEPS_ON_A_GRID = 300
_LEAST_REACH_ON_A_GRID = 0.25
_LEAST_COST_TIMES_STEPS = 3.0
_RETURN = 1.5
_LARGEST_RETURN = 0.5


class Drift(NamedTuple):
    """How far the outputs of a window's mean weights lie from those of the window before.

    The means leave out most of the optimizer's noise, which is no learning.

    Attributes:
        size: The squared change.
        lag: The steps between the middles of the two windows.
    """

    size: float
    lag: float


def left_to_learn(earlier: Drift, latest: Drift, steps_left: float) -> float:
    """The drift over the rest of the run, if it goes on growing by the same power of the lag.

    That power is 2 for a model that moves steadily in one direction, and 0 for one that has settled.
    """
    if not latest.size:
        return 0.0
    growth = math.log(latest.size / earlier.size) if earlier.size else math.inf
    power = min(max(growth / math.log(max(latest.lag / earlier.lag, 1.5)), 0.0), 2.0)
    return latest.size * max(steps_left / latest.lag, 1.0) ** power


def least_cost(learning: float, steps_left: float) -> float:
    """The cost from which the hand-over pays, with this much left to learn."""
    return max(learning * max(_LEAST_RATIO, math.sqrt(learning)), _LEAST_COST_TIMES_STEPS / steps_left)


def can_find_other_codes(reach: float, distance: float, steps_left: float) -> bool:
    """Whether straight-through training can do better than one shot, for which it needs many long steps.

    Args:
        reach: How far the rest of the run can carry the weights.
        distance: How far they are from the grid.
        steps_left: The steps in that rest.
    """
    return steps_left >= _FEWEST_STEPS_ON_A_GRID and reach >= _LEAST_REACH_ON_A_GRID * distance


def way_back(reach: float, distance: float) -> float:
    """The share of the way from the one-shot weights back to the dense ones at which pruning starts.

    Gradual pruning finds a better mask than one shot, but only if the optimizer can carry the weights so far.
    """
    return min(_RETURN * reach / distance, _LARGEST_RETURN) if distance else 0.0
