"""What a run tells its user on the way."""

from lightning_admm.training.method import Methods, Phase

_LONGER = 1.05
_ANNOUNCEMENTS = {
    Phase.PRETRAINING: "dense pretraining; validation scores the projected weights",
    Phase.ADMM: "ADMM",
    Phase.STRAIGHT_THROUGH: "straight-through training at feasible weights",
    Phase.FIXED_MASK: "finishing by training under a fixed mask",
    Phase.PROJECTED_GRADIENT: "projected gradient descent",
    Phase.UNCONSTRAINED: "unconstrained training; validation scores the projected weights",
    Phase.DENSE: "dense training while that pays; validation and files get its compressed weights",
}


class News:
    """Says each thing once."""

    def __init__(self) -> None:
        self._phases: set[Phase] = set()
        self._has_lengthened = False

    def of_phases(self, methods: Methods, step: int) -> list[str]:
        """A line for each phase that has begun since the last call."""
        before, self._phases = self._phases, {method.phase for method in methods}
        return [f"From step {step}: {_ANNOUNCEMENTS[phase]}." for phase in sorted(self._phases - before)]

    def of_longer_steps(self, gain: float | None, step: int) -> list[str]:
        """A line, the first time that `Methods.step_gain` is clearly above 1."""
        if self._has_lengthened or gain is None or gain < _LONGER:
            return []
        self._has_lengthened = True
        return [
            f"Step {step}: the gradients show that the constrained weights' steps stop short, so these are "
            f"now up to {gain:.1f} times as long as the optimizer's."
        ]
