"""`lightning-admm compress`."""

from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities.model_helpers import is_overridden

from lightning_admm.callbacks.packed_export import PackedExport
from lightning_admm.cli.model_command import ModelCommand
from lightning_admm.cli.outputs import place_exports
from lightning_admm.cli.run_folder import shown
from lightning_admm.cli.summary import print_scores
from lightning_admm.errors import SetupError, check_number, warn
from lightning_admm.integration.driver import Driver
from lightning_admm.oneshot.capture.batches import MOST_BATCHES
from lightning_admm.oneshot.pipeline import compress
from lightning_admm.storage import check_writable, save_packed
from lightning_admm.tables import print_report


class Compress(ModelCommand):
    """Compresses to the constraints of the config's `admm`, and scores the weights before and after."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.add_argument(
            "--batches", type=int, default=16, help="How many training batches to calibrate on."
        )

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        settings = self.settings
        check_number("--batches", settings.batches, 1, MOST_BATCHES, whole=True)
        self._batches = settings.pop("batches")
        if not (self.packed or self.checkpoint or settings.get("model.init_args.weights")):
            warn(
                "No trained weights were named, so the model is compressed as its constructor leaves it. "
                "Unless that loads some, give --ckpt_path CHECKPOINT or --packed FILE."
            )

    def work(self) -> None:
        driver = next((c for c in self.configured if isinstance(c, Driver)), None)
        if driver is None:
            raise SetupError(
                "compress needs a constraint. Set one, as with --admm ADMM --admm.constraints Binary."
            )
        if driver.biases:
            raise SetupError(
                "compress does not take biases: true. Name the biases in a pattern, such as '*.bias'."
            )
        export = next((c for c in self.configured if isinstance(c, PackedExport)), PackedExport())
        place_exports([export], self.outputs.folder)
        check_writable(export.path)
        scores = {"Before": self._score()}
        model = self.model.to(self.trainer.strategy.root_device)
        print(compress(model, self.inputs(self._batches), driver.constraints), end="\n\n")
        self.outputs.setup(self.trainer, model, "fit")
        print_report(save_packed(model, export.path))
        scores["Compressed"] = self._score()
        print()
        print_scores({label: metrics for label, metrics in scores.items() if metrics})
        print(f"Packed file: {shown(export.path)}")

    def _score(self) -> dict[str, float]:
        source = self.datamodule or self.model
        can_score = is_overridden("validation_step", self.model, LightningModule)
        if not (can_score and is_overridden("val_dataloader", source) and source.val_dataloader() != []):
            return {}
        results = self.trainer.validate(self.model, datamodule=self.datamodule, verbose=False)
        return {name: value for result in results for name, value in result.items()}


def run(command: str, arguments: list[str]) -> None:
    """Compress trained weights in one shot, and write their packed file."""
    Compress(command, arguments)
