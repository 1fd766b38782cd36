"""The subcommands. Each module has `run(command, arguments)` and is imported only when it is called."""

from typing import NamedTuple


class Command(NamedTuple):
    """The module of this package that runs a subcommand, and its line in the help."""

    module: str
    summary: str


COMMANDS = {
    "fit": Command("fit", "Train under a constraint and write the packed file."),
    "validate": Command("evaluate", "Score a packed file or a checkpoint on the validation data."),
    "test": Command("evaluate", "Score a packed file or a checkpoint on the test data."),
    "predict": Command("evaluate", "Save the predictions of a packed file or a checkpoint."),
    "inspect": Command("inspect", "Show what a packed file holds, layer by layer."),
    "export": Command("export", "Write the packed file or the ONNX file of trained weights."),
    "compress": Command("compress", "Compress trained weights in one shot, without training."),
    "dashboard": Command("dashboard", "Save a Weights & Biases workspace for the logs, or print it."),
}
