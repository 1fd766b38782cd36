"""How ρ moves when the user leaves it to the solver."""

import math

from lightning_admm.core.iteration import balanced

_REACH = 1e10


class FixedRho:
    """A ρ that stays as it is."""

    def __init__(self, rho: float) -> None:
        self.rho = self.initial = rho

    def update(self, primal: float, dual: float, movement: float) -> None:
        """See an iteration's relative residuals, and ‖x − y_previous‖."""

    def _move(self, rho: float) -> None:
        self.rho = min(max(rho, self.initial / _REACH), self.initial * _REACH)


class BalancedRho(FixedRho):
    """Residual balancing for convex problems. Each reversal doubles the wait, so ρ comes to rest."""

    def __init__(self, rho: float) -> None:
        super().__init__(rho)
        self._interval = self._wait = 2
        self._direction = 0.0

    def update(self, primal: float, dual: float, movement: float) -> None:
        self._wait -= 1
        if self._wait > 0 or (rho := balanced(self.rho, primal, dual, tolerance=3.0)) == self.rho:
            return
        direction = math.copysign(1, rho - self.rho)
        if direction == -self._direction:
            self._interval *= 2
        self._direction, self._wait = direction, self._interval
        self._move(rho)


class RisingRho(FixedRho):
    """For sets that are not convex: a small ρ explores, and only a large enough one has a fixed point.

    On a convex problem ‖x − y_previous‖ never rises. So ρ grows when it does, or when y stands still
    and x is far from it.
    """

    def __init__(self, rho: float) -> None:
        super().__init__(rho)
        self._movement = math.inf

    def update(self, primal: float, dual: float, movement: float) -> None:
        if movement >= self._movement or primal > 10 * dual:
            self._move(self.rho * 1.05)
        self._movement = movement
