"""What `compress` and the ONNX export share: a config's model with stored weights."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.model_helpers import is_overridden

from lightning_admm.cli.checkpoints import read_checkpoint
from lightning_admm.cli.packed_weights import PackedWeights
from lightning_admm.cli.trainer_command import TrainerCommand
from lightning_admm.core.calls import check_forward, inputs_of
from lightning_admm.core.patterns import plain_name
from lightning_admm.errors import SetupError


class _CheckpointWeights(PackedWeights):
    def __init__(self, path: str | Path) -> None:
        state = read_checkpoint(Path(path))["state_dict"]
        self.path, self.state = path, {plain_name(key): value for key, value in state.items()}


class ModelCommand(TrainerCommand):
    """Takes the options of `validate`, and gives a subclass's `work` the model, on one device."""

    def work(self) -> None:
        """Do what the command is for."""
        raise NotImplementedError

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        return {self.command: LightningCLI.subcommands()["validate"] | {"verbose"}}

    def _add_subcommands(self, parser: LightningArgumentParser, **kwargs: Any) -> None:
        """LightningCLI looks for a Trainer method of the command's name."""
        usual: Any = self.trainer_class
        self.trainer_class = type("Trainer", (usual,), {self.command: usual.validate})
        super()._add_subcommands(parser, **kwargs)
        self.trainer_class = usual

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.add_argument(
            "--packed", type=str | None, metavar="FILE", help="The packed file to start from."
        )

    def before_instantiate_classes(self) -> None:
        # Without these, the config that is saved serves every other command.
        self.packed, self.checkpoint = self.settings.pop("packed"), self.settings.ckpt_path
        self.settings.ckpt_path = None
        if self.packed and self.checkpoint:
            raise SetupError(
                f"{self.command} takes its weights from one source. Drop --packed or --ckpt_path."
            )
        trainer = self.settings.trainer
        trainer.devices, trainer.num_nodes, trainer.strategy = 1, 1, "auto"

    def choose_callbacks(self, configured: list[Callback]) -> list[Callback]:
        self.configured = configured
        return []

    def _run_subcommand(self, subcommand: str) -> None:
        model, packed, checkpoint = self.model, self.packed, self.checkpoint
        check_forward(model, self.command)
        weights = PackedWeights(packed) if packed else _CheckpointWeights(checkpoint) if checkpoint else None
        self._set_up()
        model.configure_model()
        if weights:
            weights.on_validation_start(self.trainer, model)
        self.work()

    def _set_up(self) -> None:
        self.trainer.datamodule = self.datamodule  # type: ignore[attr-defined]
        for owner in filter(None, (self.datamodule, self.model)):
            owner.trainer = self.trainer
            owner.prepare_data()
            owner.setup("fit")

    def inputs(self, count: int) -> Iterator[Any]:
        """The first training batches, without the entries that `forward` has no place for."""
        source = self.datamodule or self.model
        if not is_overridden("train_dataloader", source):
            raise SetupError(
                f"{self.command} needs the inputs of training batches. Add `data` to the config."
            )
        for batch in islice(source.train_dataloader(), count):
            (args, kwargs), _ = inputs_of(self.model, batch)
            yield kwargs or args
