"""Importing the classes that a config names."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from lightning_admm.errors import SetupError


def import_library() -> None:
    """Load every public class, so that a config can name it without its module."""
    import_module("lightning_admm.zoo")
    package = import_module("lightning_admm")
    for name in package.__all__:
        getattr(package, name)


@contextmanager
def working_directory_importable() -> Iterator[None]:
    """Let the user's modules import from the working directory, as they do for a script there."""
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        sys.path.remove(folder)


def class_paths(settings: Any) -> Iterator[str]:
    """Every `class_path` in nested settings."""
    if isinstance(settings, dict):
        if isinstance(settings.get("class_path"), str):
            yield settings["class_path"]
        settings = list(settings.values())
    if isinstance(settings, list):
        for value in settings:
            yield from class_paths(value)


def import_module_of(class_path: str) -> None:
    """Import the module of a dotted path. An error in the module's own code passes through as it is."""
    parts = class_path.split(".")
    if not all(part.isidentifier() for part in parts):
        return
    for length in range(1, len(parts)):
        name = ".".join(parts[:length])
        try:
            module = import_module(name)
        except ModuleNotFoundError as error:
            if error.name != name:
                raise
            raise SetupError(
                f"There is no module {name} for the class {class_path}. Check the spelling, and run the "
                "command in the folder that holds the module, or install it."
            ) from error
        if not hasattr(module, "__path__") or isinstance(getattr(module, parts[length], None), type):
            return
