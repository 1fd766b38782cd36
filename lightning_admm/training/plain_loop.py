"""Follow a loop that tells nothing about itself, through hooks on its optimizer and its model."""

import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from torch.optim import Optimizer

from lightning_admm.core.copies import copied
from lightning_admm.errors import SetupError, check_number, warn
from lightning_admm.training import health
from lightning_admm.training.auto.start import WAITING
from lightning_admm.training.method import Phase
from lightning_admm.training.record import Record

if TYPE_CHECKING:
    from lightning_admm.training.compression import Compression

_CHECKED_EVERY = 50
_NEARLY_ALL = 0.9  # a gradient scaler skips some steps, and no hook sees those


def unwrapped(model: Any, optimizer: Any) -> tuple[nn.Module, Optimizer]:
    """The model and the optimizer inside the wrappers of DDP, Fabric, Accelerate and `torch.compile`."""
    if not isinstance(model, nn.Module) or not isinstance(optimizer, Optimizer):
        raise SetupError(
            f"Compression got a {type(model).__name__} and a {type(optimizer).__name__}. Give it an "
            "nn.Module, its torch optimizer, and then the constraints."
        )
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    is_parallel = isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel)
    inner = model._modules.get(
        "module" if is_parallel else "_original_module", model._modules.get("_orig_mod")
    )
    return (model, optimizer) if inner is None else unwrapped(inner, optimizer)


class _ModelHook:
    """A hook that does nothing in a copy or a pickle of the model."""

    def __init__(self, function: Callable[..., None] | None = None) -> None:
        self.function = function

    def __call__(self, *args: Any) -> None:
        if self.function:
            self.function(*args)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _ModelHook, ()


class PlainLoop:
    """Starts a run, counts its optimizer's steps into epochs, and notes the model's training inputs."""

    def __init__(self, compression: "Compression", optimizer: Optimizer, steps: int, epochs: float) -> None:
        check_number("steps", steps, 1, whole=True)
        check_number("epochs", epochs, 0, steps, exclusive=True)
        self.compression, self.optimizer, self.steps, self.epochs = compression, optimizer, steps, epochs
        health.check_optimized([optimizer], compression.targets)
        compression.check_finite()
        compression.start()
        compression.stepper.watch([optimizer], self)
        self.has_ended = self._has_stepped = False
        self._resumed: Record | None = None
        self._targets = compression.targets
        self._places = self._where()
        model = compression.model
        self._handles = [
            model.register_load_state_dict_pre_hook(_ModelHook(self._before_loading)),
            model.register_load_state_dict_post_hook(_ModelHook(self._after_loading)),
        ]
        self._is_listening = False
        self._compiled_call: tuple[Any, Any] | None = None
        self._listen()

    def _listen(self) -> None:
        """Hook the model's calls, once the run needs its inputs."""
        compression, model = self.compression, self.compression.model
        needs_every_call = bool(compression.batches.layers) or compression.needs_trace
        if not self._is_listening and (needs_every_call or compression.batches.first is not None):
            hook = torch.compiler.disable(self._before_forward) if needs_every_call else self._in_any_graph
            self._handles += [
                model.register_forward_pre_hook(_ModelHook(hook), with_kwargs=True, prepend=True)
            ]
            self._is_listening = True

    def _in_any_graph(self, model: nn.Module, args: Any, kwargs: Any) -> None:
        """Compiled with `fullgraph`, a hook may do no more than leave the inputs for later."""
        if not torch.compiler.is_compiling():
            self._before_forward(model, args, kwargs)
        elif model.training and torch.is_grad_enabled():
            self._compiled_call = args, kwargs

    def _where(self) -> list[tuple[torch.device, torch.dtype]]:
        return [(target.parameter.device, target.parameter.dtype) for target in self._targets]

    def resume(self, state: Record) -> None:
        """Keep a state that was just loaded, in case the model's own is loaded after it."""
        self._resumed, self._has_stepped, self._places = state, False, self._where()
        self.compression.batches.kept.clear()
        self.compression.warn_if_longer((self.epochs, self.steps))
        self._listen()

    def _before_loading(self, *_: Any) -> None:
        self._fingerprints = health.fingerprints(self.compression.targets)

    def _after_loading(self, *_: Any) -> None:
        """The run goes on from weights that are loaded, such as the best ones at its end."""
        compression = self.compression
        if compression.weights.are_shown:
            return
        if self._resumed:
            compression.restore(self._resumed)
        elif self._fingerprints != (loaded := health.fingerprints(compression.targets)):
            schedule = compression.schedule
            compression.start(calibrates=compression.needs_calibration())
            compression.schedule = schedule
            compression.weights.show(compression.methods, recalibrate=False)
            if health.fingerprints(compression.targets) == loaded:  # feasible, so their statistics are too
                compression.weights.calibrated = [value.clone() for value in compression.batches.statistics()]
                compression.batches.kept.clear()
            compression.weights.hide()
            self._listen()

    def _before_forward(self, model: nn.Module, args: Any, kwargs: Any) -> None:
        if self.compression.needs_trace:

            def forward() -> Any:
                own_args, own_kwargs = copied((args, kwargs))
                return model.forward(*own_args, **own_kwargs)

            self.compression.trace(forward)
        if model.training and torch.is_grad_enabled() and not self.compression.weights.are_shown:
            kind = self._places[0][0].type
            autocast = partial(
                torch.autocast, kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)
            )

            def run(call: Any) -> None:
                with autocast():
                    model(*call[0], **call[1])

            self.compression.batches.note((args, kwargs), run)

    def before_step(self) -> None:
        """Refuse a step that would be lost."""
        if self.compression.weights.are_shown:
            raise SetupError(
                "The optimizer steps inside feasible(), whose end would undo that. Step outside it."
            )
        if self.compression.needs_trace:
            raise SetupError(
                "Width finds tied channels in a call of the model that Compression was given, and the loop "
                "has made none. Give it the module that is called, or call that once before the first step."
            )
        if not self._has_stepped and self._where() != self._places:
            raise SetupError(
                "The model has changed its device or its dtype since Compression was made. Make Compression "
                "after model.to(...), Fabric's setup or Hugging Face's Trainer(...)."
            )

    def after_step(self) -> None:
        """Advance the run by one step."""
        compression, batches = self.compression, self.compression.batches
        if self._compiled_call:
            batches.note(self._compiled_call, lambda call: compression.model(*call[0], **call[1]))
            self._compiled_call = None
        if not (self._has_stepped or batches.pending) and any(layer.training for layer in batches.layers):
            warn(
                "The loop does not call the model that Compression was given, so its normalization "
                "statistics cannot be recomputed for the feasible weights. Give it the module that is called."
            )
        if not self._has_stepped and compression.methods[0].phase is Phase.CALIBRATING:
            print(f"Compression: {WAITING}.", file=sys.stderr)
        self._has_stepped, self._resumed = True, None
        batches.keep(len(batches.pending) * self.steps / self.epochs)
        done = int(compression.schedule.latest[1]) + 1
        if done == self.steps + 1:
            warn(
                f"The optimizer has taken more than steps={self.steps}, which end the schedule. Raise steps."
            )
        epoch_ended = done * self.epochs // self.steps > (done - 1) * self.epochs // self.steps
        self._advance(done, stepped=True, epoch_ended=epoch_ended)
        if any(p.requires_grad for p in compression.waiting.values()):
            compression.admit([self.optimizer], compression.schedule.latest)
            self._listen()

    def _advance(self, done: int, *, stepped: bool, epoch_ended: bool) -> None:
        if logged := epoch_ended or done % _CHECKED_EVERY == 0:
            self.compression.check_finite()  # before a projection can hide what the optimizer did
        position, end = (done * self.epochs / self.steps, done), (self.epochs, self.steps)
        self.compression.stepper.advance(
            position, end, stepped=stepped, epoch_ended=epoch_ended, logged=logged
        )
        if logged and (news := self.compression.news_of_longer_steps()):
            print(news, file=sys.stderr)

    def end(self) -> None:
        """Remove the hooks. A run that has taken nearly all its steps counts as complete."""
        compression = self.compression
        if not compression.clock.run_ended and compression.schedule.progress >= _NEARLY_ALL:
            calibrated = compression.weights.calibrated
            compression.weights.hide()
            self._advance(self.steps, stepped=False, epoch_ended=True)
            if not compression.batches.kept:
                compression.weights.calibrated = calibrated
        self.has_ended = True
        while self._handles:
            self._handles.pop().remove()
