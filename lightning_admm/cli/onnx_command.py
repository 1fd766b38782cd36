"""The ONNX half of `lightning-admm export`, which needs the model's class and so a config."""

from pathlib import Path

from lightning_admm.cli.model_command import ModelCommand
from lightning_admm.cli.run_folder import CONFIG_FILE, shown
from lightning_admm.errors import SetupError
from lightning_admm.export.onnx_export import export_onnx


class OnnxExport(ModelCommand):
    """Traces the model on its `example_input_array`, or else on a training batch."""

    def __init__(self, source: Path, configs: list[str], output: Path) -> None:
        self.output = output
        weights = "--packed" if source.suffix.lower() == ".safetensors" else "--ckpt_path"
        options = [f"--config={config}" for config in configs or [str(_config_of_run(source))]]
        super().__init__("export", [*options, f"{weights}={source}"])

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        self.settings.trainer.accelerator, self.settings.trainer.logger = "cpu", False

    def _claim_folder(self) -> Path:
        return self.output.absolute().parent

    def _set_up(self) -> None:
        if self.model.example_input_array is not None:
            self.datamodule = None
        super()._set_up()

    def work(self) -> None:
        example = self.model.example_input_array
        size = export_onnx(self.model, next(self.inputs(1)) if example is None else example, self.output)
        print(f"ONNX file: {shown(self.output)}, {size:,} bytes")


def _config_of_run(source: Path) -> Path:
    for folder in source.absolute().parents[:2]:
        if (folder / CONFIG_FILE).is_file():
            return folder / CONFIG_FILE
    raise SetupError(
        f"ONNX needs the model's class, and {source} is not in a run's folder. Name its --config."
    )
