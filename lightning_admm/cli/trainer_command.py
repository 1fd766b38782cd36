"""What `fit`, `validate`, `test` and `predict` share: LightningCLI, with a folder for each run."""

import sys
from itertools import pairwise
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_admm.cli import run_folder
from lightning_admm.cli.callback_keys import CALLBACK_KEYS, as_list, move_to_keys
from lightning_admm.cli.checkpoints import read_checkpoint
from lightning_admm.cli.commands import COMMANDS
from lightning_admm.cli.config_files import shipped_configs
from lightning_admm.cli.constraint_overrides import as_inline_configs
from lightning_admm.cli.imports import import_library, import_module_of, working_directory_importable
from lightning_admm.cli.outputs import RunFolder, place_trainer, with_csv_log
from lightning_admm.cli.parser import ConfigAction, Parser
from lightning_admm.cli.passthrough import delivered
from lightning_admm.cli.refusals import blaming_settings, lightning_refusals
from lightning_admm.errors import SetupError, warn

_CLASS_OPTIONS = ("--model", "--data", "--trainer.callbacks+", "--admm.constraints")


class TrainerCommand(LightningCLI):
    """Parses the arguments and runs one Trainer method. A subclass says which callbacks take part."""

    def __init__(self, command: str, arguments: list[str]) -> None:
        self.command = command
        self._claimed: Path | None = None
        self._stored_hyperparameters: dict[str, Any] = {}
        import_library()
        try:
            with working_directory_importable(), lightning_refusals(), delivered():
                super().__init__(
                    args=[command, *arguments],
                    save_config_callback=None,
                    parser_class=Parser,
                    parser_kwargs={
                        "prog": "lightning-admm",
                        command: {"description": COMMANDS[command].summary},
                    },
                )
        finally:
            self._close()

    @property
    def settings(self) -> Namespace:
        """The parsed config of the subcommand."""
        return self.config[self.command]

    def choose_callbacks(self, configured: list[Callback]) -> list[Callback]:
        """The callbacks of this run, given those of the config."""
        raise NotImplementedError

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        return {self.command: LightningCLI.subcommands()[self.command]}

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = Parser(**kwargs)
        parser.add_argument(
            "-c",
            "--config",
            action=ConfigAction,
            help=f"A YAML file, or one of: {', '.join(shipped_configs())}. Later ones override earlier ones.",
        )
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for key, kind in CALLBACK_KEYS.items():
            parser.add_argument(f"--{key}", type=kind | None, help=f"The {kind.__name__} callback.")

    def parse_arguments(self, parser: Any, args: Any) -> None:
        for option, value in pairwise(part for argument in args for part in argument.split("=", 1)):
            if option in _CLASS_OPTIONS and not Path(value).exists():
                import_module_of(value)
        parser.subparser = self._parser(self.command)
        self.config = parser.parse_args(list(as_inline_configs(args)))
        self._name = parser.subparser.config_name or "run"
        move_to_keys(self.settings)

    def _parse_ckpt_path(self) -> None:
        """Check the checkpoint. Unlike in LightningCLI, its hyperparameters never override the config."""
        path = self.settings.ckpt_path
        if path is None or "://" in str(path) or self.settings.weights_only is False:
            return
        if (Path(path) / "meta.pt").is_file():  # A sharded checkpoint is a folder.
            return
        checkpoint = read_checkpoint(Path(path))
        if self.command == "fit" and "optimizer_states" not in checkpoint:
            raise SetupError(f"{path} holds only weights, so training cannot resume. Name a full checkpoint.")
        self._stored_hyperparameters = dict(checkpoint.get("hyper_parameters", {}))

    def instantiate_classes(self) -> None:
        saved = self.settings.clone()
        if self.command == "fit":
            saved.ckpt_path = None
        del saved["config"]
        self.outputs = RunFolder(
            self._claim_folder(), self._parser(self.command).dump(saved, skip_unset=False)
        )
        place_trainer(self.settings.trainer, self.outputs.folder)
        self.parser.add_instantiator(None, object)
        super().instantiate_classes()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        objects = self.config_init[self.command]
        configured = [objects[key] for key in CALLBACK_KEYS if objects[key] is not None]
        callbacks = self.choose_callbacks(configured + as_list(objects.trainer.callbacks))
        logger = with_csv_log(objects.trainer.logger, self.outputs.folder)
        with blaming_settings(Trainer):
            return super().instantiate_trainer(callbacks=[self.outputs, *callbacks], logger=logger, **kwargs)

    def after_instantiate_classes(self) -> None:
        for name, stored in self._stored_hyperparameters.items():
            if not name.startswith("_") and repr(self.model.hparams.get(name, stored)) != repr(stored):
                warn(
                    f"The checkpoint was trained with {name}={stored!r}, but the config has "
                    f"{self.model.hparams[name]!r}. To match it, use the config.yaml of its run."
                )

    def _claim_folder(self) -> Path:
        """A new folder. Other ranks get a stand-in until `RunFolder` tells them the real one."""
        root = Path(self.settings.trainer.default_root_dir or "runs").expanduser()
        if not run_folder.is_first_process():
            return root.absolute()
        suffix = "" if self.command == "fit" else f"-{self.command}"
        self._claimed = run_folder.claim(root, self._name + suffix)
        return self._claimed

    def _close(self) -> None:
        wandb = sys.modules.get("wandb")
        if wandb is not None and wandb.run is not None:
            wandb.finish(exit_code=int(sys.exception() is not None))
        if self._claimed is not None:
            run_folder.discard_if_unused(self._claimed)
