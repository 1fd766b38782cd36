"""Released modules that now live elsewhere. Programs, saved configs and pickles still name them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "budget.oneshot": "oneshot.pipeline",
    "cli.checkpoints": "storage.checkpoints",
    "cli.dispatch": "cli",
    "core.inner_stop": "training.textbook.inner_stop",
    "core.textbook": "training.textbook.settings",
    "core.updates": "training.textbook.updates",
    "hooks": "integration",
    "hooks.holder": "mixin",
    "solvers.layerwise": "oneshot",
    "solvers.layerwise.report": "oneshot.report",
    "storage.onnx_export": "export.onnx.pipeline",
    "training.plain_loop": "training.recording",
    "zoo.losses": "zoo.optimization",
}
_PREFIX = f"{__package__}."


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])


def forward_old_paths() -> None:
    """Let an import of an old path give the module's new self."""
    sys.meta_path.insert(0, _Forwarder())
