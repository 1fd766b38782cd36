"""`lightning-admm compress` and the ONNX export, which work on a config's model outside any loop."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.model_helpers import is_overridden

from lightning_admm.callbacks.packed_export import PackedExport
from lightning_admm.cli import shown
from lightning_admm.cli.evaluate import StoredWeights, WeightsCommand
from lightning_admm.cli.run_folder import CONFIG_FILE
from lightning_admm.cli.trainer_command import first_of, print_scores, scores_of
from lightning_admm.core.calls import LEFT_OUT, check_forward
from lightning_admm.core.provenance import state_in
from lightning_admm.errors import SetupError, check_number, warn
from lightning_admm.export.onnx.pipeline import export_onnx
from lightning_admm.integration.base import ConstraintCallback
from lightning_admm.oneshot.capture.batches import MOST_BATCHES
from lightning_admm.oneshot.pipeline import EFFORTS, compress
from lightning_admm.storage import check_writable, save_packed
from lightning_admm.storage.checkpoints import read_checkpoint
from lightning_admm.storage.paths import Location
from lightning_admm.tables import print_report


class ModelCommand(WeightsCommand):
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

    def before_instantiate_classes(self) -> None:
        # Without these, the config that is saved serves every other command.
        self.packed, self.checkpoint = self.settings.pop("packed"), self.settings.ckpt_path
        self.settings.ckpt_path = None
        if self.packed and self.checkpoint:
            raise SetupError(
                f"{self.command} takes its weights from one source. Drop --packed or --ckpt_path."
            )
        self.use_one_device()

    def choose_callbacks(self, configured: list[Callback]) -> list[Callback]:
        self.configured = configured
        return []

    def _run_subcommand(self, subcommand: str) -> None:
        check_forward(self.model, self.command)
        state = state_in(read_checkpoint(self.checkpoint)) if self.checkpoint else None
        weights = StoredWeights(path, state) if (path := self.packed or self.checkpoint) else None
        self.trainer.datamodule = self.datamodule  # type: ignore[attr-defined]
        for owner in filter(None, (self.datamodule, self.model)):
            owner.trainer = self.trainer
            owner.prepare_data()
            owner.setup("fit")
        self.model.configure_model()
        if weights:
            weights.on_validation_start(self.trainer, self.model)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", LEFT_OUT)  # training batches are expected to hold labels
            self.work()

    def inputs(self, count: int) -> Iterator[Any]:
        """The first training batches."""
        source = self.datamodule or self.model
        if not is_overridden("train_dataloader", source):
            raise SetupError(
                f"{self.command} needs the inputs of training batches. Add `data` to the config."
            )
        yield from islice(source.train_dataloader(), count)


class CompressCommand(ModelCommand):
    """Compresses to the constraints of the config's `admm`, and scores the weights before and after."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.add_argument(
            "--batches", type=int, default=16, help="How many training batches to calibrate on."
        )
        parser.add_argument(
            "--effort", choices=EFFORTS, default="normal", help="High is slower, for less error."
        )

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        self._batches, self._effort = self.settings.pop("batches"), self.settings.pop("effort")
        check_number("--batches", self._batches, 1, MOST_BATCHES, whole=True)
        if not (self.packed or self.checkpoint or self.settings.get("model.init_args.weights")):
            warn(
                "No trained weights were named, so the model is compressed as its constructor leaves it. "
                "Unless that loads some, give --ckpt_path CHECKPOINT or --packed FILE."
            )

    def work(self) -> None:
        driver = first_of(ConstraintCallback, self.configured)
        if driver is None:
            raise SetupError(
                "compress needs a constraint. Set one, as with --admm ADMM --admm.constraints Binary."
            )
        if driver.biases:
            raise SetupError(
                "compress does not take biases: true. Name the biases in a pattern, such as '*.bias'."
            )
        export = first_of(PackedExport, self.configured) or PackedExport()
        self.outputs.place_exports([export])
        check_writable(export.path)
        before = self._score()
        model = self.model.to(self.trainer.strategy.root_device)
        batches = self.inputs(self._batches)
        report = compress(
            model, batches, driver.constraints, effort=self._effort, input_axes=driver.input_axes
        )
        print(report, end="\n\n")
        self.outputs.setup(self.trainer, model, "fit")
        print_report(save_packed(model, export.path))
        print_scores({"Before": before, "Compressed": self._score()})
        print(f"Packed file: {shown(export.path)}")

    def _score(self) -> dict[str, float]:
        source = self.datamodule or self.model
        can_score = is_overridden("validation_step", self.model, LightningModule)
        if not (can_score and is_overridden("val_dataloader", source) and source.val_dataloader() != []):
            return {}
        return scores_of(self.trainer, self.model, self.datamodule)


class OnnxCommand(ModelCommand):
    """Traces the model on its `example_input_array`, or else on a training batch."""

    def __init__(self, source: Location, configs: list[str], output: Location) -> None:
        self.output = output
        weights = "--packed" if source.suffix.lower() == ".safetensors" else "--ckpt_path"
        options = [f"--config={config}" for config in configs or [str(_config_of_run(source))]]
        super().__init__("export", [*options, f"{weights}={source}"])

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        self.settings.trainer.accelerator, self.settings.trainer.logger = "cpu", False

    def _claim_folder(self) -> Location:
        return self.output.absolute().parent

    def after_instantiate_classes(self) -> None:
        super().after_instantiate_classes()
        if self.model.example_input_array is not None:
            self.datamodule = None

    def work(self) -> None:
        example = self.model.example_input_array
        size = export_onnx(self.model, next(self.inputs(1)) if example is None else example, self.output)
        print(f"ONNX file: {shown(self.output)}, {size:,} bytes")


def _config_of_run(source: Location) -> Location:
    parent = source.absolute().parent
    for folder in (parent, parent.parent):
        if (folder / CONFIG_FILE).is_file():
            return folder / CONFIG_FILE
    raise SetupError(
        f"ONNX needs the model's class, and {source} is not in a run's folder. Name its --config."
    )
