"""What the constraint costs at the model's outputs, and which layers cost most.

The model must hold its feasible weights for all of this, and every rank must ask.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from lightning_admm.core import shards
from lightning_admm.core.targets import Target
from lightning_admm.errors import warn
from lightning_admm.training import snapshots
from lightning_admm.training.outputs import distances
from lightning_admm.training.recording import Recorder

_LARGE = 0.5
_UNRELATED = 0.7
_LAYERS_NAMED = 5


class Verdict(NamedTuple):
    """The latest `output_error` of a run, and the same in words."""

    error: float
    text: str


class LastDense(NamedTuple):
    """The dense weights at the hand-over, and the `output_error` that they had."""

    values: snapshots.Snapshot
    error: float


def output_error(recorder: Recorder, dense: Mapping[str, Tensor], *, rescaled: bool = False) -> float | None:
    """The root mean square difference from the dense model's outputs, over their standard deviation."""
    found = distances(recorder, dense, [_feasible(recorder, dense)], rescaled=rescaled)
    return None if found is None else math.sqrt(found[0])


def verdict(recorder: Recorder, dense: Mapping[str, Tensor], targets: Sequence[Target]) -> Verdict | None:
    """For a run whose weights in training are dense. If the error is large, a warning names the layers."""
    if (error := output_error(recorder, dense)) is None:
        return None
    text = f"The constraint changes the model's outputs by {error:.1%} of their spread."
    if error >= _LARGE:
        _warn(text, recorder, dense, targets)
    return Verdict(error, text)


def verdict_after(recorder: Recorder, last: LastDense, targets: Sequence[Target]) -> Verdict:
    """For a run that has handed over, and so has no dense model any more.

    Training has since moved the outputs, mostly for the better, and above all in their size. So the warning
    comes only if they have little left in common with the last dense ones.
    """
    error = output_error(recorder, last.values, rescaled=True)
    if error is not None and error >= _UNRELATED:
        text = f"Even rescaled, the outputs differ from the last dense ones by {error:.0%} of their spread."
        _warn(text, recorder, last.values, targets)
    return Verdict(
        last.error,
        f"The constraint changed the model's outputs by {last.error:.1%} of their spread, before the model "
        "trained on under it.",
    )


def _feasible(recorder: Recorder, dense: Mapping[str, Tensor]) -> snapshots.Snapshot:
    tensors = snapshots.tensors_of(recorder.model)
    return snapshots.on_cpu({name: shards.local(tensors[name]) for name in dense})


def _warn(finding: str, recorder: Recorder, dense: Mapping[str, Tensor], targets: Sequence[Target]) -> None:
    """Each target's feasible weights go into the dense model by themselves, on one batch."""
    names, feasible = [target.name for target in targets], _feasible(recorder, dense)
    squares = distances(recorder, dense, [{name: feasible[name]} for name in names], batches=1)
    worst = sorted(zip(squares or (), names, strict=False), reverse=True)[:_LAYERS_NAMED]
    layers = ", ".join(f"{name} ({math.sqrt(square):.0%})" for square, name in worst)
    warn(
        f"The constraint costs much. {finding} Each by itself, these weights change them most: {layers}. "
        "Check the score on held-out data. If it is too low, give those weights a looser constraint or None, "
        "or train for longer."
    )
