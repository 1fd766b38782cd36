"""Letting a new constraint replace a mapping of patterns, which jsonargparse would merge it into."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from jsonargparse import Namespace

_KEY = "admm.init_args.constraints"
_OPTIONS = ("--admm.constraints", f"--{_KEY}")


def forget_patterns(config: Namespace, settings: dict[str, Any]) -> None:
    """Clear the patterns in `config` if the settings about to be applied bring constraints."""
    admm = settings.get("admm")
    arguments = admm.get("init_args", admm) if isinstance(admm, dict) else None
    if isinstance(arguments, dict) and "constraints" in arguments and isinstance(config.get(_KEY), dict):
        config[_KEY] = None


def as_inline_configs(arguments: Iterable[str]) -> Iterator[str]:
    """The arguments, with `--admm.constraints` spelt as a config so that `forget_patterns` sees it."""
    remaining = iter(arguments)
    for argument in remaining:
        option, equals, value = argument.partition("=")
        if option in _OPTIONS:
            constraints = value if equals else next(remaining, "")
            argument = "--config=" + json.dumps({"admm": {"init_args": {"constraints": constraints}}})
        yield argument
