"""The callbacks that have a config key of their own, so that one setting of theirs can be overridden."""

from collections.abc import Container
from pkgutil import resolve_name

from jsonargparse import Namespace

from lightning_admm.callbacks.admm import ADMM
from lightning_admm.callbacks.pretraining import Pretraining
from lightning_admm.errors import SetupError

CALLBACK_KEYS: dict[str, type] = {"pretraining": Pretraining, "admm": ADMM}


def as_list(value: object) -> list:
    """The entries of a Trainer argument that takes None, one entry or a list."""
    return list(value) if isinstance(value, list) else [] if value is None else [value]


def is_spec_of(spec: object, kind: type) -> bool:
    """Whether a parsed `class_path` entry names `kind` or a subclass."""
    named = resolve_name(spec.class_path) if isinstance(spec, Namespace) else None
    return isinstance(named, type) and issubclass(named, kind)


def move_to_keys(config: Namespace, given: Container[str] = ()) -> None:
    """Move such callbacks from `trainer.callbacks` to their keys, replacing what earlier configs set.

    Args:
        config: The settings so far, which are changed in place.
        given: The keys that the config just read has set itself.
    """
    for key, kind in CALLBACK_KEYS.items():
        callbacks = as_list(config.get("trainer.callbacks"))
        listed = [spec for spec in callbacks if is_spec_of(spec, kind)]
        if len(listed) + (key in given) > 1:
            raise SetupError(
                f"The config has more than one {kind.__name__} in `{key}` and `trainer.callbacks`. Keep one."
            )
        if listed:
            config[key] = listed[0]
            config["trainer.callbacks"] = [spec for spec in callbacks if spec is not listed[0]]
