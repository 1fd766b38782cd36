"""The methods that the papers compare ADMM with."""

from collections.abc import Sequence
from itertools import chain

from lightning_admm.core.targets import Group
from lightning_admm.training.method import Answers, Clock, Method, Phase


class Unconstrained(Method):
    """GD+Proj: train freely, and project only to give an answer."""

    phase, trains_dense = Phase.UNCONSTRAINED, True

    def advance(self, clock: Clock) -> None:
        pass

    def answer(self) -> Answers:
        coded = [group.feasible_codes() for group in self.groups]
        if all(coded):
            return chain.from_iterable(filter(None, coded))
        return self.project([target.x for target in self.targets])


class Dense(Unconstrained):
    """Free training that comes before another method."""

    phase = Phase.PRETRAINING


class Projected(Unconstrained):
    """PGD: start from a feasible point, and project after each optimizer step."""

    phase, trains_dense = Phase.PROJECTED_GRADIENT, False

    def __init__(self, groups: Sequence[Group]) -> None:
        super().__init__(groups)
        self.advance(Clock())

    def advance(self, clock: Clock) -> None:
        for group in self.groups if clock.stepped else ():
            group.assign(group.project(group.weights()))
