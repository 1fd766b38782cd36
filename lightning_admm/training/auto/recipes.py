"""The recipes behind `rho="auto"`: which stages run, and for which share of the run."""

from functools import partial

from lightning_admm.constraints import Binary, Constraint, Grid
from lightning_admm.training.auto.pruning import FixedMask, Pruning, Pull
from lightning_admm.training.auto.stages import Recipe, StageMaker
from lightning_admm.training.auto.straight_through import GridStraightThrough, StraightThrough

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
    grid, is_sparse = constraint.grid_part, constraint.sparsity_part is not None
    if grid is None:
        return Recipe([(0.6, _PRUNING), (1.0, FixedMask)] if is_sparse else [(1.0, StraightThrough)])
    if is_sparse:
        return Recipe([(0.4, _PRUNING), (1.0, _on_grid(grid, pull=1.0))])
    return Recipe([(1.0, _on_grid(grid, pull=1.0 if isinstance(grid, Binary) else 2.5))])
