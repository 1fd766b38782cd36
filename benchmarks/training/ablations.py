"""The recipes with one part taken out, and the grid recipe with an ADMM stage put in."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from unittest import mock

import torch
from lightning import Callback, Trainer
from torch import Tensor

from benchmarks.training.contender import Contender, constraint_for
from lightning_admm import ADMM
from lightning_admm.core.iteration import dual_update_, shifted, y_update
from lightning_admm.core.targets import Group
from lightning_admm.training.algorithms import Algorithm
from lightning_admm.training.auto import hand_over, preconditioning, straight_through
from lightning_admm.training.auto.preconditioning import Preconditioner, Steps
from lightning_admm.training.auto.pruning import FixedMask, Pruning, Pull
from lightning_admm.training.auto.recipes import Recipe, Staged, recipe_for
from lightning_admm.training.auto.stages import Stage
from lightning_admm.training.auto.straight_through import GridStraightThrough
from lightning_admm.training.method import Clock, Phase


class TowardsGrid(Stage):
    """Fifty iterations of decoupled ADMM, as ρ grows from 1 to 4. The next stage starts at x + λ/ρ."""

    phase, rho, iterations = Phase.ADMM, 1.0, 0

    def __init__(self, group: Group, steps: Sequence[Steps]) -> None:
        super().__init__(group, steps)
        self.y, self.lam = list(self.answer()), [torch.zeros_like(x) for x in group.weights()]

    def advance(self, clock: Clock) -> None:
        for steps in self.steps:
            torch._foreach_add_(own := steps.bundle.weights(), steps.back.parts)
            steps.add_to(own)
        xs, due = self.group.weights(), int(50 * clock.progress) - self.iterations
        for x, y, lam in zip(xs, self.y, self.lam, strict=True):
            x.lerp_(y - lam / self.rho, min(self.rho * clock.pace, 0.5))
        if due:
            self.y = list(y_update(self.group.prox, xs, self.lam, self.rho))
            for x, y, lam in zip(xs, self.y, self.lam, strict=True):
                dual_update_(lam, x, y, min(0.1 * due, 1) * self.rho)
            self.rho, self.iterations = 4**clock.progress, self.iterations + due

    def answer(self) -> Iterator[Tensor]:
        return self.group.project(self.group.weights())

    def close(self) -> None:
        self.group.assign(map(partial(shifted, rho=self.rho), self.group.weights(), self.lam))


def pruned_at_once(group: Group, steps: Sequence[Steps]) -> Stage:
    group.assign(list(group.project(group.weights())))
    return FixedMask(group, steps)


def with_pull(recipe: Recipe, pull: Pull) -> Recipe:
    return replace(recipe, stages=[(recipe.stages[0][0], partial(Pruning, pull=pull)), *recipe.stages[1:]])


def with_steps(**constants: float) -> Callable[[Recipe], Recipe]:
    return lambda recipe: replace(recipe, steps=replace(recipe.steps, **constants))


def with_stage(**constants: float) -> Callable[[Recipe], Recipe]:
    return partial(replace, stages=[(1.0, partial(GridStraightThrough, **constants))])


def patched(owner: object, name: str, value: object) -> Callable[[Recipe], Recipe]:
    """A change outside the recipe, which lasts until the contender finishes."""

    def change(recipe: Recipe) -> Recipe:
        mock.patch.object(owner, name, value).start()
        return recipe

    return change


OF_BOTH = {
    "no-one-shot": lambda recipe: recipe,
    "no-cooldown": with_steps(cooldown=0),
    "no-whitening": with_steps(whitening=0),
}
OF_GRIDS = {
    "no-leaning": patched(straight_through, "near_dense", lambda _, y, *__: y),
    "no-pull": with_stage(pull=0),
    "no-learned-scales": with_stage(rate=0),
    "with-longer-steps": with_steps(reach=Preconditioner.reach),
    "with-admm-stage": lambda recipe: replace(recipe, stages=[(0.05, TowardsGrid), *recipe.stages]),
}
OF_FINE_GRIDS = {
    "with-learned-scales": with_stage(pull=2.5),
    "fixed-scales": with_stage(pull=2.5, rate=0, drift=0),
}
OF_SPARSITY = {
    "no-evidence": patched(preconditioning, "add_evidence_", lambda *_: None),
    "no-way-back": patched(hand_over, "way_back", lambda *_: 0.0),
    "no-longer-steps": with_steps(reach=0),
    "no-dual": lambda recipe: with_pull(recipe, Pull(dual_step=0)),
    "no-curvature": lambda recipe: with_pull(recipe, Pull(curvature=0)),
    "no-admm-stage": lambda _: Recipe([(1.0, pruned_at_once)]),
}
BY_TARGET = {"binary": OF_BOTH | OF_GRIDS, "4-bit": OF_FINE_GRIDS, "0.03": OF_BOTH | OF_SPARSITY}


class Ablated(Contender):
    """The setting names the change."""

    def callbacks(self, epochs: int) -> list[Callback]:
        constraint, starts_dense = constraint_for(self.target), self.setting != "no-one-shot"
        recipe = (OF_BOTH | OF_GRIDS | OF_FINE_GRIDS | OF_SPARSITY)[self.setting](recipe_for(constraint))

        class Changed(ADMM):
            def algorithm(self, trainer: Trainer) -> Algorithm:
                return Algorithm(
                    "ablated", lambda gs: [Staged(g, recipe) for g in gs], starts_dense=starts_dense
                )

        return [Changed(constraint)]

    def finish(self) -> None:
        mock.patch.stopall()
