"""LightningCLI's parser, reading configs by name and through `config_text`."""

import math
import os
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import ActionConfigFile, Namespace
from lightning.pytorch.cli import LightningArgumentParser

from lightning_admm.cli.callback_keys import move_to_keys
from lightning_admm.cli.config_files import EXTENDS, find_config, with_bases
from lightning_admm.cli.config_text import parse_config, read_config
from lightning_admm.cli.constraint_overrides import forget_patterns
from lightning_admm.cli.constraint_text import spell_out_constraints
from lightning_admm.cli.imports import class_paths, import_module_of
from lightning_admm.cli.parse_errors import explain
from lightning_admm.cli.passthrough import CarryingInstantiator, carried
from lightning_admm.errors import SetupError


def _prepared(settings: dict[str, Any]) -> str:
    """The settings as YAML that jsonargparse reads as meant, with the classes they name imported."""
    for class_path in class_paths(settings):
        import_module_of(class_path)
    spell_out_constraints(settings)
    return yaml.safe_dump(settings, sort_keys=False, default_flow_style=True, width=math.inf)


class ConfigAction(ActionConfigFile):
    """`--config`: applies a file or a shipped config, after the configs it extends."""

    def __call__(self, parser: Any, cfg: Any, values: Any, option_string: str | None = None) -> None:
        with carried():
            if values.lstrip().startswith("{"):
                inline = parse_config(values, "The inline config")
                sources = {_prepared(inline): inline}
            else:
                chain = with_bases(find_config(values))
                sources = {str(path): read_config(path) for path in chain}
                parser.config_name = parser.config_name or chain[-1].stem
        for source, settings in sources.items():
            forget_patterns(cfg, settings)
            super().__call__(parser, cfg, source, option_string)
            with carried():
                move_to_keys(cfg, [key for key, value in settings.items() if value is not None])


class Parser(LightningArgumentParser):
    """Raises `SetupError` instead of printing its usage, and leaves other errors as they were raised."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, allow_abbrev=False, **kwargs)
        self.config_name = ""
        self.subparser: Parser | None = None

    def parse_path(self, path: str | os.PathLike, *args: Any, **kwargs: Any) -> Namespace:
        with carried():
            settings = read_config(Path(path))
            settings.pop(EXTENDS, None)
            text = _prepared(settings)
        return self.parse_string(text, str(path), *args, **kwargs)

    def add_instantiator(self, instantiator: Any, *args: Any, **kwargs: Any) -> None:
        super().add_instantiator(CarryingInstantiator(instantiator), *args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            super().error(message, ex)
        options = [action.dest for action in (self.subparser or self)._actions]
        with carried():
            raise SetupError(explain(message, [*options, EXTENDS])) from ex
