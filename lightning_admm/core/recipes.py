"""The recipes behind `rho="auto"`: which stages run, and for which share of the run."""

from functools import partial

from lightning_admm.constraints import Binary, Constraint, Grid, Joint, Sparsity
from lightning_admm.core.finishes import FixedMask, GridStraightThrough, StraightThrough
from lightning_admm.core.pruning import Pruning, Pull
from lightning_admm.core.stages import Recipe

_PRUNING = partial(Pruning, pull=Pull())


def recipe_for(constraint: Constraint) -> Recipe:
    """The stages for a set."""
    if isinstance(constraint, Sparsity):
        return Recipe([(0.6, _PRUNING), (1.0, FixedMask)])
    if isinstance(constraint, Joint):
        return Recipe([(0.4, _PRUNING), (1.0, GridStraightThrough)])
    if isinstance(constraint, Grid):
        return Recipe(
            [(1.0, partial(GridStraightThrough, pull=1.0 if isinstance(constraint, Binary) else 2.5))]
        )
    return Recipe([(1.0, StraightThrough)])
