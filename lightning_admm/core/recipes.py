"""The recipes behind `rho="auto"`: which stages run, and for which share of the run."""

from functools import partial

from lightning_admm.constraints import Constraint, Grid, Joint, Sparsity
from lightning_admm.core.decoupled import Decoupled, Pruning, Pull
from lightning_admm.core.finishes import FixedCodes, FixedMask, StraightThrough
from lightning_admm.core.stages import Recipe

_TOWARDS_GRID = partial(Decoupled, pull=Pull(first=1.0, last=4.0, iterations=50))
_PRUNING = partial(Pruning, pull=Pull(first=17.0, last=170.0, iterations=100))


def recipe_for(constraint: Constraint) -> Recipe:
    """The stages for a set."""
    if isinstance(constraint, Sparsity):
        return [(0.6, _PRUNING), (1.0, FixedMask)]
    if isinstance(constraint, Joint):
        return [(0.4, _PRUNING), (0.95, StraightThrough), (1.0, FixedCodes)]
    if isinstance(constraint, Grid):
        return [(0.1, _TOWARDS_GRID), (0.95, StraightThrough), (1.0, FixedCodes)]
    return [(0.1, _TOWARDS_GRID), (1.0, StraightThrough)]
