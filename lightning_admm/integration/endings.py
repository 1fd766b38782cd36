"""Say so when a run ends with less than the full run would give."""

import re

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer

from lightning_admm.errors import SetupError, warn
from lightning_admm.integration import timing
from lightning_admm.training.compression import Run

# Lightning raises these as plain ValueError or RuntimeError, so only their words mark them.
_REFUSALS = re.compile(
    r"\s*(Early stopping conditioned on|`val_check_interval`|-?\d+ is not in bounds, numpy)"
)


def is_refusal(error: BaseException) -> bool:
    """Whether the error refuses a setting, rather than reporting a fault."""
    return isinstance(error, MisconfigurationException | SetupError) or bool(_REFUSALS.match(str(error)))


def warn_if_cut(trainer: Trainer, run: Run, *, complete: bool) -> None:
    """Warn about a run that stopped before its planned end, or that `max_steps` stopped mid-epoch."""
    textbook = run.textbook
    if complete and run.started:
        if textbook and not textbook.settings.every_n_steps and textbook.is_mid_epoch:
            warn(
                f"max_steps={trainer.max_steps} cut the schedule short in the middle of an epoch, so the "
                "last x-update was shorter than the others. The weights are feasible. To count x-updates "
                "in steps, set every_n_steps."
            )
        return
    if not run.started:
        when = "before its constrained phase"
    elif timing.has_known_length(trainer):
        when = f"at {run.schedule.progress:.0%} of its schedule"
    elif textbook and textbook.inner_steps:
        when = f"in ADMM iteration {textbook.iterations + 1}, whose steps the weights do not reflect"
    else:
        return
    warn(
        f"The run was cut short {when}. The weights are feasible, but likely less accurate than a full "
        "run's. Resume from a checkpoint, or set max_epochs or max_steps to the length you want."
    )
