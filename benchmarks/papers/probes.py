"""Callbacks that the benchmarks add to a config. Neither changes the method."""

import sys
import time

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn


class QuickDropout(nn.Dropout):
    """Dropout that spends 16 random bits on an entry. On a CPU, torch's takes half of a small MLP's step."""

    def forward(self, x: Tensor) -> Tensor:
        if not self.training:
            return x
        words = torch.empty(x.numel() // 4 + 1, dtype=torch.int64, device=x.device).random_(-(2**63), None)
        draws = words.view(torch.int16)[: x.numel()].view(x.shape)
        # Clamping gives the mask as numbers, several times faster than a comparison and a cast.
        threshold = round(self.p * 2**16) - 2**15
        kept = draws.clamp_(threshold - 1, threshold).sub_(threshold - 1)
        return x * kept.to(x.dtype).mul_(1 / (1 - self.p))


class Hasten(Callback):
    """Uses the CPU's faster kernels: `QuickDropout`, and convolutions with the channels last."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        pl_module.to(memory_format=torch.channels_last)
        for name, layer in list(pl_module.named_modules()):
            if type(layer) is nn.Dropout:
                pl_module.set_submodule(name, QuickDropout(layer.p))


class KeepX(Callback):
    """Shows progress, and saves x with its own normalization statistics after the last epoch."""

    def __init__(self, path: str) -> None:
        self.path, self._start = path, time.process_time()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch, metrics = trainer.current_epoch + 1, trainer.callback_metrics
        names = ("train/loss", "admm/relative_gap", "admm/codes_changed", "val/accuracy")
        figures = "  ".join(f"{name} {metrics[name]:.4f}" for name in names if name in metrics)
        if epoch % max((trainer.max_epochs or 0) // 10, 1) == 0:
            seconds = time.process_time() - self._start
            print(f"  epoch {epoch}/{trainer.max_epochs}, {seconds:.0f} s  {figures}", file=sys.stderr)
        if epoch == trainer.max_epochs:
            torch.save(pl_module.state_dict(), self.path)
