"""Compress a trained model without training it."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lightning_admm.budget import bind
from lightning_admm.core.calls import check_model, evaluating
from lightning_admm.core.patterns import Constraints, listing, resolve
from lightning_admm.core.targets import Group, Target
from lightning_admm.errors import SetupError, warn
from lightning_admm.oneshot import layers
from lightning_admm.oneshot.capture.batches import store_batches
from lightning_admm.oneshot.capture.calibration import Calibration
from lightning_admm.oneshot.capture.scratch import Scratch
from lightning_admm.oneshot.curvature import Curvature, curvatures
from lightning_admm.oneshot.progress import tracked
from lightning_admm.oneshot.report import CompressionReport, LayerReport
from lightning_admm.oneshot.shares import Shares, needs_curvature, shares_of


def compress(
    model: nn.Module, batches: Iterable[Any], constraints: Constraints, *, progress: bool = True
) -> CompressionReport:
    """Move the model's weights into the constraints' sets, in place, by layer-wise ADMM.

    Each layer in turn is fitted so that, on the batches, its outputs stay near those that it gave in
    the dense network. Only the constrained weights change, and after an error nothing has.

    Args:
        model: Any module. It runs in evaluation mode, on its own device. Frozen weights count too.
        batches: A few batches of typical inputs, read once. Each is a tensor, a tuple or a mapping
            of the arguments of `forward`.
        constraints: One constraint, or a mapping from name patterns to a constraint or None.
        progress: Show on standard error how far the work is.

    Returns:
        A row for each weight. Print it for a table.
    """
    check_model(model, "compress")
    groups = bind(model, resolve(model, constraints, frozen=True), settled=True)
    targets = [target for group in groups for target in group.targets]
    if broken := [target.name for target in targets if not target.x.isfinite().all()]:
        raise SetupError(f"{listing(broken)} holds NaN or infinity. Load sound weights first.")
    with (
        torch.inference_mode(_has_inference_tensors(targets)),
        _eager(),
        evaluating(model),
        Scratch() as scratch,
    ):
        calibration = Calibration(model, store_batches(model, batches, scratch), targets, scratch)
        try:
            report = _compress(calibration, groups, progress)
            _warn_about(report)
        except BaseException:
            calibration.restore()
            raise
    return report


def _has_inference_tensors(targets: Sequence[Target]) -> bool:
    return any(target.parameter.is_inference() for target in targets)


def _eager() -> AbstractContextManager[Any]:
    """Compiled modules run as written. Without the compiler loaded, there are none."""
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


def _compress(calibration: Calibration, groups: Sequence[Group], progress: bool) -> CompressionReport:
    competing = [target for group in groups if needs_curvature(group) for target in group.targets]
    weighed = _weigh(calibration, competing, progress) if competing else {}
    shares = [shares_of(group, weighed) for group in groups]
    owners = {target: own for own in shares for target in own.group.targets}
    # Weights that can only be projected go first, so that the others can make up for them.
    order = [target for target in owners if target not in calibration.order] + calibration.order
    rows = {}
    for target in tracked(order, "Compressing", progress):
        constraint = owners[target].set_for(target)
        gains = weighed[target].gains if target in weighed else None
        rows[target] = layers.compress_layer(calibration, target, constraint, gains)
    for own in shares:
        for target in _enforce(calibration, own):
            note = f"then projected to meet {own.group.constraint}"
            rows[target] = replace(rows[target], density=layers.density(target), note=note)
    return CompressionReport(rows.values())


def _weigh(calibration: Calibration, targets: Sequence[Target], progress: bool) -> dict[Target, Curvature]:
    weighed = curvatures(calibration, targets)
    for target in tracked([t for t in calibration.order if t in weighed], "Measuring", progress):
        if found := layers.problem_of(calibration, target):
            weighed[target] = replace(weighed[target], spread=float(found[0].spread.mean()))
        del found
    calibration.rewind()
    return weighed


def _enforce(calibration: Calibration, shares: Shares) -> Iterator[Target]:
    """Project a group whose layers may not add up to its set, and give those that this changes."""
    if shares.is_sure():
        return
    group = shares.group
    projected = group.constraint.project_all(group.wholes(group.weights()), shares.importances())
    for target, y in zip(group.targets, projected, strict=True):
        if not torch.equal(y, target.whole(target.x)):
            calibration.assign(target, y)
            yield target


def _warn_about(report: Sequence[LayerReport]) -> None:
    for reason in (layers.UNSEEN, layers.SILENT):
        if names := [row.name for row in report if row.note == reason]:
            warn(
                f"{listing(names)} could only be projected, which loses more accuracy. It is {reason}. "
                "Give batches that reach it, or map it to None."
            )
    if names := [row.name for row in report if not row.density]:
        warn(
            f"Every weight of {listing(names)} is zero, so no signal passes there. Loosen the constraint, or "
            "give that layer one of its own."
        )
