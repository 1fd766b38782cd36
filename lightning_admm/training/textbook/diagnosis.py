"""Tell from the iterations of textbook ADMM whether it stalls, oscillates or diverges, and what to do.

At a fixed point the loss's gradient and the penalty's balance. Their ratio therefore shows a ρ that
is far off, whatever the loss's scale, and even under Adam, whose steps keep their size regardless.

- It stalls at too small a ρ if that balance stays above 500, and at too large a one if it never reaches
  0.01 or if no code changes in five or more iterations.
- It oscillates if ‖x − y‖ then stays above 0.8 ‖x‖ while over 5% of the codes change each time.
- It diverges if ‖x‖ grows a hundredfold.
"""

import math
from collections.abc import Sequence
from statistics import fmean, median
from typing import NamedTuple

_GROWTH = 100.0
_DROWNED = 0.01
_UNFELT = 500.0
_CLOSED_GAP = 1e-3
_WIDE_GAP = 0.8
_CHURN = 0.05
_STILL = 0.02
_ENOUGH = 5


class Iteration(NamedTuple):
    """The figures of one iteration: ‖∇f‖ is from its first step, and the others from its end."""

    rho: float
    gradient: float
    primal: float
    moved: float
    size: float
    codes_changed: float

    @property
    def gap(self) -> float:
        """‖x − y‖ / ‖x‖."""
        return self.primal / self.size if self.size else 0.0

    @property
    def balance(self) -> float:
        """‖∇f‖ / (ρ ‖x − y‖)."""
        return self.gradient / (self.rho * self.primal) if self.primal else math.inf


def diagnose(history: Sequence[Sequence[float]]) -> str | None:
    """What is wrong with a run of these iterations, with the remedy. None if it looks healthy."""
    every = [Iteration(*figures) for figures in history]
    if len(every) < 2:
        return None
    return _divergence(every) or _imbalance(every) or (_no_progress(every) if len(every) >= _ENOUGH else None)


def _divergence(every: list[Iteration]) -> str | None:
    first, before, last = every[0], every[-2], every[-1]
    if math.isfinite(last.size) and (last.size < _GROWTH * first.size or last.gap < _STILL):
        return None
    # Either the optimizer overshoots on the penalty's curvature, or the penalty cannot hold the loss.
    overshoots = not last.gradient > 0.1 * before.rho * before.primal
    remedy = _lower(last.rho, 10) if overshoots else _raise(last.rho, 10)
    growth = f"‖x‖ has grown from {first.size:.3g} to {last.size:.3g}"
    return f"ADMM diverges: {growth}. {remedy}, or slow the optimizer."


def _imbalance(every: list[Iteration]) -> str | None:
    recent, rho = every[len(every) // 2 :], every[-1].rho
    if 0 < (best := max(one.balance for one in every)) < _DROWNED:
        return (
            f"ADMM stalls: the penalty pulls at least {1 / best:,.0f} times as hard as the loss, so the "
            f"weights do not learn. {_lower(rho, 1 / best)}."
        )
    if all(one.balance > _UNFELT and one.gap > _CLOSED_GAP for one in recent):
        balance = min(one.balance for one in recent)
        return (
            f"ADMM stalls: the loss pulls at least {balance:,.0f} times as hard as the penalty, so x does "
            f"not approach the constraint. {_raise(rho, min(balance, 1e6))}."
        )
    return None


def _no_progress(every: list[Iteration]) -> str | None:
    half, rho = len(every) // 2, every[-1].rho
    earlier, recent = every[:half], every[half:]
    gap, churn = median(one.gap for one in recent), median(one.codes_changed for one in recent)
    if min(gap, every[-1].gap) > _WIDE_GAP and every[-1].gap > 0.8 * median(one.gap for one in earlier):
        symptom = (
            f"oscillates: {churn:.0%} of the codes change at each iteration, and"
            if churn > _CHURN
            else "stalls:"
        )
        return (
            f"ADMM {symptom} ‖x − y‖ has stalled at {gap:.1f} times ‖x‖. {_raise(rho, 10)}. If that changes "
            "nothing, x needs more steps to reach y: set every_n_epochs."
        )
    moved = fmean(one.moved / one.size if one.size else 0.0 for one in every)
    if not any(one.codes_changed for one in every) and moved < _STILL and gap < _WIDE_GAP:
        return (
            "ADMM stalls: no code and no mask has changed in any iteration, so y is still the first "
            f"projection. {_lower(rho, 10)}."
        )
    return None


def _raise(rho: float, factor: float) -> str:
    return f"Raise rho from {rho:g} to about {float(f'{rho * factor:.0e}'):g}"


def _lower(rho: float, factor: float) -> str:
    return f"Lower rho from {rho:g} to about {float(f'{rho / factor:.0e}'):g}"
