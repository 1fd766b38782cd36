"""The ways to run a LightningModule so that it shows its tied channels."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device

from lightning_admm.core.calls import check_forward, evaluating, reading_of
from lightning_admm.core.copies import copied, tensors_in
from lightning_admm.core.readings import Call
from lightning_admm.errors import SetupError
from lightning_admm.integration import replay
from lightning_admm.training.compression import Compression
from lightning_admm.training.tracing import untouched
from lightning_admm.width.graph import Run


def trace_example(run: Compression, module: LightningModule) -> None:
    """Trace `example_input_array`, if it fits. That it does not is Lightning's to report."""
    if (example := module.example_input_array) is None:
        return
    with module.trainer.precision_plugin.train_step_context():
        example = module.trainer.precision_plugin.convert_input(move_data_to_device(example, module.device))
    positional = tuple(example) if isinstance(example, tuple | list) else (example,)
    forward = _forward(module, ((), dict(example)) if isinstance(example, Mapping) else (positional, {}))
    if _works(module, forward):
        run.trace(forward)


def trace_batch(run: Compression, module: LightningModule, batch: Any, index: int) -> None:
    """Trace `forward`, as `remove_channels` will, if it takes the batch. Otherwise trace the step."""
    run.trace(_forward_of(module, batch) or _step(module, batch, index))


def trace_for_now(run: Compression, module: LightningModule, batch: Any) -> None:
    """Let a validation batch stand in until the first training batch, if the module can take it as one."""
    way = _forward_of(module, batch) or _step(module, batch, 0)
    if _works(module, way):
        with suppress(SetupError):  # the training batch has the last word
            run.trace(way, is_final=False)


def _works(module: LightningModule, way: Run) -> bool:
    """Whether it runs, and gives more than labels, which lead back to no layer."""
    with suppress(Exception), untouched(module), evaluating(module):
        return any(output.is_floating_point() for output in tensors_in(way()))
    return False


def _forward(module: LightningModule, call: Call) -> Run:
    def forward() -> Any:
        args, kwargs = copied(call)
        with module.trainer.precision_plugin.train_step_context():
            return module.forward(*args, **kwargs)

    return forward


def _forward_of(module: LightningModule, batch: Any) -> Run | None:
    with suppress(SetupError), untouched(module), evaluating(module):
        check_forward(module, "Width")
        with module.trainer.precision_plugin.train_step_context():
            forward = _forward(module, reading_of(module, batch, None)(batch))
        return forward if _works(module, forward) else None
    return None


def _step(module: LightningModule, batch: Any, index: int) -> Run:
    """The outputs of a step are its losses, and whatever `forward` gives on the way."""

    def step() -> list[Any]:
        outputs: list[Any] = []
        with module.register_forward_hook(lambda _, __, output: outputs.append(output)):
            outputs.append(replay.training_step(module, index, copied(batch), outputs.append))
        return outputs

    return step
