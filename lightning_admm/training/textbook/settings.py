"""The options of textbook ADMM."""

from collections.abc import Callable
from dataclasses import dataclass

from lightning_admm.errors import SetupError, check_choice, check_number
from lightning_admm.training.residuals import Residuals
from lightning_admm.training.textbook.inner_stop import Inexact, InnerStop
from lightning_admm.training.textbook.updates import Update


@dataclass(frozen=True)
class Settings:
    """The arguments of textbook ADMM.

    Attributes:
        first_rho: ρ at the start, if a schedule has already replaced `rho` by then.
        next_rho: Gives ρ after each iteration.
        diagnose: Whether to warn about a ρ that is far off.
    """

    rho: float
    every_n_epochs: int | None = None
    every_n_steps: int | None = None
    update: Update = Update()  # noqa: RUF009
    inner_stop: InnerStop | None = None
    order: str = "dual-first"
    offload: bool = False
    first_rho: float | None = None
    next_rho: Callable[[float, Residuals], float] | None = None
    diagnose: bool = True

    def __post_init__(self) -> None:
        check_choice("order", self.order, "dual-first", "projection-first")
        if self.every_n_epochs is not None and self.every_n_steps is not None:
            raise SetupError("every_n_epochs and every_n_steps both set the length of an x-update. Give one.")
        for name in ("every_n_epochs", "every_n_steps"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 1, whole=True)
        if not isinstance(self.update, Update):
            raise SetupError(f"update is {self.update!r}. Set it to Randomized(p), Soft(beta) or None.")
        if not isinstance(self.inner_stop, InnerStop | None):
            raise SetupError(
                f"inner_stop is {self.inner_stop!r}. Set it to Inexact(gamma), Patience(monitor, n) or None."
            )
        if isinstance(self.inner_stop, Inexact) and self.rho <= self.inner_stop.mu:
            raise SetupError(
                f"Inexact's test can never be met, as rho={self.rho:g} is not above "
                f"mu={self.inner_stop.mu:g}. Raise rho or lower mu."
            )
