"""Run `training_step` again, for the normalization statistics, without logging or stepping."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature

_QUIET = "log log_dict print manual_backward clip_gradients toggle_optimizer untoggle_optimizer"


def takes_batches(module: LightningModule) -> bool:
    """Whether the step can be run again. One that reads its own data cannot."""
    return not is_param_in_hook_signature(module.training_step, "dataloader_iter", explicit=True)


def training_step(
    module: LightningModule, index: int, batch: Any, on_backward: Callable[[Any], None] | None = None
) -> Any:
    """The caller puts the module's attributes back. `on_backward` gets the losses of manual optimization."""
    trainer, should_stop = module.trainer, module.trainer.should_stop
    if vars(module).get("log") is not _ignore:
        idle = {"optimizers": _idle(module.optimizers), "lr_schedulers": _idle(module.lr_schedulers)}
        vars(module).update(dict.fromkeys(_QUIET.split(), _ignore), **idle)
    if on_backward:
        vars(module)["manual_backward"] = lambda loss, *_, **__: on_backward(loss)
    takes_index = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
    try:
        with trainer.precision_plugin.train_step_context():
            return module.training_step(batch, *([index] if takes_index else []))
    finally:
        trainer.should_stop = should_stop


def _ignore(*_: Any, **__: Any) -> None:
    pass


class _Idle:
    """An optimizer or scheduler that can be read, but does not step."""

    zero_grad = staticmethod(_ignore)

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def step(self, closure: Any = None, *_: Any, **__: Any) -> Any:
        return closure() if callable(closure) else None

    def toggle_model(self, *_: Any, **__: Any) -> nullcontext[None]:
        return nullcontext()


def _idle(getter: Any) -> Any:
    def idle_getter(*args: Any, **kwargs: Any) -> Any:
        real = getter(*args, **kwargs)
        return [_Idle(one) for one in real] if isinstance(real, list) else real and _Idle(real)

    return idle_getter
