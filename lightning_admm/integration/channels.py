"""The ways to run a LightningModule so that it shows its tied channels."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device

from lightning_admm.core.calls import check_forward, evaluating, reading_of
from lightning_admm.core.copies import copied, tensors_in
from lightning_admm.core.readings import Call
from lightning_admm.errors import SetupError
from lightning_admm.training.run import Run

Forward = Callable[[], Any]


def trace_example(run: Run, module: LightningModule) -> None:
    """Trace `example_input_array`, if it fits. That it does not is Lightning's to report."""
    if (example := module.example_input_array) is None:
        return
    with module.trainer.precision_plugin.train_step_context():
        example = module.trainer.precision_plugin.convert_input(move_data_to_device(example, module.device))
    positional = tuple(example) if isinstance(example, tuple | list) else (example,)
    forward = _forward(module, ((), dict(example)) if isinstance(example, Mapping) else (positional, {}))
    if _works(run, forward):
        run.trace(forward)


def trace_batch(run: Run, module: LightningModule, batch: Any) -> None:
    """Trace `forward`, as `remove_channels` will, if it takes the batch. Otherwise the step's calls serve."""
    if forward := _forward_of(run, module, batch):
        run.trace(forward)


def trace_for_now(run: Run, module: LightningModule, batch: Any) -> None:
    """Let a validation batch stand in until the first training batch, if the module can take it as one."""
    if forward := _forward_of(run, module, batch):
        with suppress(SetupError):  # the training batch has the last word
            run.trace(forward, is_final=False)


def _works(run: Run, forward: Forward) -> bool:
    """Whether it runs, and gives more than labels, which lead back to no layer."""
    with suppress(Exception), run.recorder.replaying(run.model.parameters()), evaluating(run.model):
        return any(output.is_floating_point() for output in tensors_in(forward()))
    return False


def _forward(module: LightningModule, call: Call) -> Forward:
    def forward() -> Any:
        args, kwargs = copied(call)
        with module.trainer.precision_plugin.train_step_context():
            return module.forward(*args, **kwargs)

    return forward


def _forward_of(run: Run, module: LightningModule, batch: Any) -> Forward | None:
    with suppress(SetupError), run.recorder.replaying(module.parameters()), evaluating(module):
        check_forward(module, "Width")
        with module.trainer.precision_plugin.train_step_context():
            forward = _forward(module, reading_of(module, batch, None)(batch))
        return forward if _works(run, forward) else None
    return None
