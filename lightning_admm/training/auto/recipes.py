"""The recipes behind `rho="auto"`: which stages run, and for which share of the run."""

from functools import partial

from lightning_admm.constraints import Binary, Constraint, Grid, Joint, Sparsity
from lightning_admm.training.auto.pruning import Pruning, Pull
from lightning_admm.training.auto.stages import Recipe, StageMaker
from lightning_admm.training.auto.straight_through import FixedMask, GridStraightThrough, StraightThrough

_PRUNING = partial(Pruning, pull=Pull())
_COARSE = 7  # the largest code of 3 bits
_TRACKING = 400.0


def _on_grid(grid: Grid, pull: float) -> StageMaker:
    """A fine grid's scales only track the latent weights: it has no error for learned ones to repair."""
    if grid.largest_code <= _COARSE:
        return partial(GridStraightThrough, pull=pull)
    return partial(GridStraightThrough, pull=pull, rate=0.0, drift=_TRACKING)


def recipe_for(constraint: Constraint) -> Recipe:
    """The stages for a set."""
    if isinstance(constraint, Sparsity):
        return Recipe([(0.6, _PRUNING), (1.0, FixedMask)])
    if isinstance(constraint, Joint):
        return Recipe([(0.4, _PRUNING), (1.0, _on_grid(constraint.grid, pull=1.0))])
    if isinstance(constraint, Grid):
        return Recipe([(1.0, _on_grid(constraint, pull=1.0 if isinstance(constraint, Binary) else 2.5))])
    return Recipe([(1.0, StraightThrough)])
