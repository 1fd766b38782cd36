"""The versioned record that a checkpoint holds beside its feasible `state_dict`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from torch import nn

from lightning_admm.constraints.tensors import Layout
from lightning_admm.core.patterns import listing
from lightning_admm.core.provenance import RECORD_KEY
from lightning_admm.core.targets import Group, Target
from lightning_admm.errors import SetupError
from lightning_admm.width.bound import bound_width
from lightning_admm.width.layers import tensors_of
from lightning_admm.width.ties import Tie

KEY = RECORD_KEY
VERSION = 2

Record = dict[str, Any]

_FRESH_START = "To start a new run from its weights, load them into the module instead of resuming."


def describe(groups: Sequence[Group], method: str) -> Record:
    """The part of the record that says what the weights are. A weights-only checkpoint has no more."""
    constraints = {t.name: repr(group.constraint) for group in groups for t in group.targets}
    budgets = [[target.name for target in group.targets] for group in groups]
    layouts = {t.name: asdict(t.layout) for group in groups for t in group.targets if t.has_own_layout}
    described = {"version": VERSION, "method": method, "constraints": constraints, "groups": budgets}
    if (width := bound_width(groups)) and width.found is not None:
        described["ties"] = [tie.plain() for tie in width.found]
        described["widths"] = [width.counts.get(tie, tie.size) for tie in width.found]
    return described | ({"layouts": layouts} if layouts else {})


def recorded_ties(record: Record, model: nn.Module) -> list[Tie] | None:
    """The tied channels that a run had found, if it had, and if they are this model's."""
    if not (isinstance(record, dict) and "ties" in record):
        return None
    ties, names = [Tie.from_plain(plain) for plain in record["ties"]], tensors_of(model)
    return ties if all(span.tensor in names for tie in ties for span in tie.spans) else None


def recorded_layouts(record: Record, targets: Sequence[Target]) -> dict[Target, Layout]:
    """The layouts that a run had. Those that it does not list are the ones of the layers' classes."""
    own = record.get("layouts", {})
    known = [target for target in targets if target.name in record["constraints"]]
    return {t: Layout(**own[t.name]) if t.name in own else t.layout for t in known}


def check_version(record: Record) -> None:
    """Refuse a record that a later release wrote."""
    if record["version"] > VERSION:
        raise SetupError(
            f"The checkpoint's ADMM state has format version {record['version']}, and this release resumes "
            f"versions up to {VERSION}. Upgrade lightning_admm. {_FRESH_START}"
        )


def migrated(record: Record) -> Record:
    """A resumable record in the current version.

    In version 1, a run on trained weights began with steps that were `calibrating`. It had kept the dense
    weights as x, so it goes on as a dense start, whose method has no state yet.
    """
    if record["version"] == VERSION:
        return record
    run = dict(record["run"])
    if run.pop("calibrating", False):
        run |= {"phase": "dense", "methods": None}
    run.setdefault("phase", "constrained" if run["started"] else "pretraining")
    run |= {"handed_over_at": 0.0, "one_shot": {}}
    if "calibrated" in record:
        run["feasible_statistics"] = record["calibrated"]
    return record | {"version": VERSION, "run": run}


def check_same_setup(record: Record, groups: Sequence[Group], method: str) -> None:
    """Refuse to resume under other constraints, targets or another method, and name the difference."""
    if not (isinstance(record, dict) and record.keys() >= {"version", "run"}):
        raise SetupError(
            "This is no state that a run can resume from. Give what Compression.state_dict gave."
        )
    check_version(record)
    now = describe(groups, method)
    old, new = record["constraints"], now["constraints"]
    differences = [
        f"{name} was {old.get(name, 'unconstrained')} and is now {new.get(name, 'unconstrained')}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    if not differences and record["groups"] != now["groups"]:
        differences.append(
            f"the weights that share a constraint were {record['groups']} and are now {now['groups']}"
        )
    old, new = record.get("layouts", {}), now.get("layouts", {})
    differences += [f"{name} had other input_axes" for name in old | new if old.get(name) != new.get(name)]
    if not differences and record.get("widths") != now.get("widths"):
        differences.append(f"the widths were {record.get('widths')} and are now {now.get('widths')}")
    if record["method"] != now["method"]:
        differences.append(f"the method was {record['method']} and is now {now['method']}")
    if differences:
        raise SetupError(
            f"The checkpoint comes from another setup: {listing(differences)}. Resume with the setup that "
            f"wrote it. {_FRESH_START}"
        )
