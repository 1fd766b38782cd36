"""Warn about what a step does outside any module, as that cannot be run again."""

from collections.abc import Sequence

from lightning_admm.core.patterns import listing, plain_name
from lightning_admm.core.targets import Target
from lightning_admm.errors import warn
from lightning_admm.training.batches import modules_in
from lightning_admm.training.recording import Recorder
from lightning_admm.training.statistics import normalizations


class RecordingChecks:
    """Each check looks at one step, the first that has gradients when it is asked."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._has_checked_targets = self._has_checked_statistics = False

    def targets(self, targets: Sequence[Target]) -> None:
        """One shot cannot fit a target that has a gradient, though no recorded call holds it."""
        if self._has_checked_targets or not (used := [t for t in targets if t.parameter.grad is not None]):
            return
        self._has_checked_targets, modules = True, modules_in(self._recorder.pending())
        held = {id(parameter) for module in modules for parameter in module.parameters(recurse=False)}
        if missed := [target.name for target in used if id(target.parameter) not in held]:
            warn(
                f"The step uses {listing(missed)} without calling a module that holds them, so these weights "
                "get a plain projection, which loses more accuracy. Use them in a module's forward, and call "
                "the module itself."
            )

    def statistics(self) -> None:
        """Running statistics cannot follow the feasible weights if their layer's inputs do not."""
        model = self._recorder.model
        if self._has_checked_statistics or all(p.grad is None for p in model.parameters()):
            return
        self._has_checked_statistics, batches = True, self._recorder.pending()
        names = {module: plain_name(name) for name, module in model.named_modules()}
        stale = {
            inner for batch in batches for call in batch.stale_calls() for inner in call.module.modules()
        }
        layers = [layer for layer in normalizations(names) if layer.training]
        if affected := [names[layer] for layer in layers if layer in stale or not batches]:
            warn(
                f"The running statistics of {listing(affected)} will not quite suit the feasible weights, as "
                "the step computes their inputs outside any module. Move that code into a module's forward, "
                "and call the module."
            )
