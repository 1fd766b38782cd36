"""Draw the weights and the residuals of a run."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from lightning_admm.constraints import Constraint
from lightning_admm.core import shards
from lightning_admm.core.patterns import listing
from lightning_admm.core.targets import Target
from lightning_admm.errors import SetupError, check_number, warn
from lightning_admm.integration import internals, wandb_run
from lightning_admm.integration.base import Companion
from lightning_admm.integration.outputs import AtEnd, on_first_rank
from lightning_admm.integration.state import run_of, state_of
from lightning_admm.mixin import feasible_weights
from lightning_admm.storage import atomic_write, check_writable
from lightning_admm.storage.paths import Location, within

MOST_POINTS = 2000


class Plots(Companion, AtEnd):
    """Draws weight histograms, sparsity patterns and residual curves, as PNG files and to W&B.

    The end of a fit writes `histograms.png`, `sparsity.png` and `residuals.png`, of the last weights.
    The baselines have no residuals.

    On a grid, the histograms divide by the scale, so that all channels line up. The `"auto"` recipes end
    with x = y, so use `every_n_epochs` there. A pattern has outputs down and inputs across, and shows at
    most its first 400 of each. The curves of a resumed run keep their earlier points.

    Args:
        dirpath: The folder or URL for the files. A relative one starts at the Trainer's `default_root_dir`.
        every_n_epochs: Draw during the run too, as `histograms-epoch-N.png` and so on.
        tensors: A name pattern for the constrained tensors to draw. By default, all but the biases.
        max_tensors: Of more tensors than this, an evenly spaced choice is drawn.
    """

    def __init__(
        self,
        dirpath: str | Path = "plots",
        *,
        every_n_epochs: int | None = None,
        tensors: str | None = None,
        max_tensors: int = 12,
    ) -> None:
        if every_n_epochs is not None:
            check_number("every_n_epochs", every_n_epochs, 1, whole=True)
        check_number("max_tensors", max_tensors, 1, 100, whole=True)
        self.dirpath, self.every_n_epochs = dirpath, every_n_epochs
        self.tensors, self.max_tensors = tensors, max_tensors
        self._chosen: list[tuple[Target, Constraint]] = []
        self._history: list[list[float]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_chosen": []}

    def state_dict(self) -> dict[str, Any]:
        return {"history": [list(row) for row in self._history]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._history = list(state_dict["history"])

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit":
            self._chosen = []
            on_first_rank(trainer, lambda: check_writable(self._folder(trainer) / "histograms.png"))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run = run_of(pl_module)
        pairs = [
            (t, group.constraint) for group in (run.coverage.groups if run else ()) for t in group.targets
        ]
        if self.tensors is None:
            chosen = [pair for pair in pairs if len(pair[0].shape) > 1] or pairs
        elif not (chosen := [pair for pair in pairs if fnmatchcase(pair[0].name, self.tensors)]):
            raise SetupError(
                f"Plots' pattern {self.tensors!r} matches no constrained tensor. "
                f"Choose among {listing([target.name for target, _ in pairs])}."
            )
        count = min(len(chosen), self.max_tensors)
        self._chosen = [chosen[i * (len(chosen) - 1) // max(count - 1, 1)] for i in range(count)]
        self._history = [row for row in self._history if row[0] <= trainer.global_step]

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        """Note the residuals that the last batch left, whatever the order of the callbacks."""
        run = run_of(pl_module)
        if run is None or not (now := run.methods.residuals()).entries:
            return
        figures = [now.primal, now.dual, now.relative_gap, now.codes_changed]
        if not self._history or self._history[-1][1:] != figures:
            self._history.append([trainer.global_step, *figures])
        if len(self._history) > MOST_POINTS:
            self._history = _thinned(self._history)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_batch_start(trainer, pl_module)
        if self.every_n_epochs and (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            xs = self._live_weights(pl_module)
            with feasible_weights(pl_module):
                ys = self._live_weights(pl_module)
            self._draw(trainer, xs, ys, f"-epoch-{trainer.current_epoch}")

    def at_end(self, trainer: Trainer) -> None:
        if self._chosen and (record := state_of(trainer.lightning_module).saved):
            saved = [(target, record["run"]["x"][target.name]) for target, _ in self._chosen]
            xs = [target.layout.swap(shards.gather(shards.local(x), x)).cpu() for target, x in saved]
            self._draw(trainer, xs, self._live_weights(trainer.lightning_module), "")
        self._chosen = []

    def _folder(self, trainer: Trainer) -> Location:
        return within(trainer.default_root_dir, self.dirpath)

    def _live_weights(self, module: LightningModule) -> list[Tensor]:
        shards.reshard(module)
        return [target.whole(target.x).to("cpu", copy=True) for target, _ in self._chosen]

    def _draw(self, trainer: Trainer, xs: Sequence[Tensor], ys: Sequence[Tensor], suffix: str) -> None:
        if not trainer.is_global_zero or internals.is_dry_run(trainer):
            return
        from lightning_admm.integration import figures  # Matplotlib takes half a second to import.

        tensors = [
            figures.Weights(target.name, constraint, x, y)
            for (target, constraint), x, y in zip(self._chosen, xs, ys, strict=True)
        ]
        title = f"after {trainer.global_step:,} steps"
        drawn = {
            "histograms": figures.histograms(tensors, title),
            "sparsity": figures.patterns(tensors, title),
        }
        if self._history:
            drawn["residuals"] = figures.residual_curves(self._history, title)
        paths = {name: self._folder(trainer) / f"{name}{suffix}.png" for name in drawn}
        try:
            for name, figure in drawn.items():
                with atomic_write(paths[name]) as file:
                    figure.savefig(file, format="png")
        except OSError as error:
            warn(f"Plots cannot write to {self._folder(trainer)} ({error}). The run goes on without them.")
            return
        wandb_run.log_pictures(trainer, paths)


def _thinned(history: list[list[float]]) -> list[list[float]]:
    """At most half as many rows, spread evenly over the steps, with the first and the last."""
    first, span = history[0][0], max(history[-1][0] - history[0][0], 1)
    slots = {(row[0] - first) * (MOST_POINTS // 2 - 2) // span: row for row in history[1:]}
    return [history[0], *slots.values()]
