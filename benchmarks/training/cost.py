"""The time and memory that a constraint adds to training ResNet-18 at batch 64.

The contenders train side by side and take turns at each step, so that a busy machine slows them alike.
Run it with `python -m benchmarks.training.cost`.
"""

import argparse
import gc
import logging
import threading
import time
import warnings
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torchvision.models import resnet18

from benchmarks.training.methods import METHODS
from lightning_admm import ADMMMixin

CONTENDERS = [
    "dense/binary",
    "parq/binary",
    "textbook:0.01/binary",
    "stages/binary",
    "stages/4-bit",
    "stages/0.1",
]


class Turns:
    """Lets one thread run at a time, in a ring."""

    def __init__(self, names: list[str]) -> None:
        self.ring, self.changed = list(names), threading.Condition()

    def wait(self, name: str, *, hand_over: bool = False) -> None:
        with self.changed:
            if hand_over:
                self.ring.append(self.ring.pop(0))
                self.changed.notify_all()
            self.changed.wait_for(lambda: self.ring[0] == name)

    def leave(self) -> None:
        with self.changed:
            self.ring.pop(0)
            self.changed.notify_all()


class Learner(ADMMMixin, L.LightningModule):
    def __init__(self, spec: str, steps: int, turns: Turns | None) -> None:
        super().__init__()
        method, target = spec.split("/")
        name, _, setting = method.partition(":")
        self.network, self.spec, self.steps, self.turns = resnet18(num_classes=10), spec, steps, turns
        self.contender, self.most_bytes = METHODS[name](self.network, target, setting), 0
        self.automatic_optimization, self.starts = name != "parq", list[float]()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        if self.turns:
            self.turns.wait(self.spec, hand_over=True)
        self.starts.append(time.thread_time())
        loss = nn.functional.cross_entropy(self.network(batch[0]), batch[1])
        if not self.automatic_optimization:
            self.zero_grad()
            loss.backward()
            self.outer.step()
        return loss

    def configure_optimizers(self) -> Any:
        others = [p for p in self.parameters() if p.ndim < 2]
        optimizer = torch.optim.Adam([{"params": self.contender.weights}, {"params": others}])
        self.outer = self.contender.wrap(optimizer, self.steps)
        if not self.turns:
            optimizer.register_step_post_hook(self._count)
        return optimizer

    def _count(self, *_: Any) -> None:
        tensors = (t for t in gc.get_objects() if type(t) in (Tensor, nn.Parameter) and not t.is_meta)
        storages = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}
        self.most_bytes = max(self.most_bytes, sum(storages.values()))


def fit(spec: str, batches: list[list[Tensor]], epochs: int, turns: Turns | None = None) -> Learner:
    learner = Learner(spec, epochs * len(batches), turns)
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    callbacks = learner.contender.callbacks(epochs)
    trainer = L.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=callbacks, logger=False, **quiet)
    trainer.fit(learner, torch.utils.data.DataLoader(batches, batch_size=None))
    return learner


def seconds(specs: list[str], batches: list[list[Tensor]], epochs: int) -> dict[str, tuple[float, float]]:
    """The CPU time of each whole run, with its setup and its end, and of its mean step after the second."""
    turns, spent = Turns(specs), {}

    def run(spec: str) -> None:
        torch.set_flush_denormal(True)
        turns.wait(spec)
        try:
            starts = fit(spec, batches, epochs, turns).starts[2:]
            spent[spec] = time.thread_time(), (starts[-1] - starts[0]) / (len(starts) - 1)
            print(f"{spec} took {spent[spec][0]:.1f} s", flush=True)
        finally:
            turns.leave()

    threads = [threading.Thread(target=run, args=(spec,)) for spec in specs]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    return spent


def copies(spec: str) -> float:
    """The most bytes in live tensors just after an optimizer's step, in copies of the weights."""
    gc.collect()
    learner = fit(spec, [[torch.randn(4, 3, 32, 32), torch.arange(4)]] * 3, 1)
    return learner.most_bytes / sum(w.nbytes for w in learner.contender.weights)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=224, help="the images' side in pixels")
    parser.add_argument("--steps", type=int, default=100, help="of each of two epochs")
    parser.add_argument("--contenders", nargs="+", default=CONTENDERS, help="the first is the reference")
    args = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    held = {spec: copies(spec) for spec in args.contenders}
    batch = [torch.randn(64, 3, args.size, args.size), torch.randint(10, (64,))]
    spent, plain = seconds(args.contenders, [batch] * args.steps, 2), args.contenders[0]
    for spec in args.contenders:
        (whole, step), extra = spent[spec], held[spec] - held[plain]
        print(f"{spec:22} {whole / spent[plain][0]:.3f} times, {step:.3f} s a step, {extra:.2f} extra copies")


if __name__ == "__main__":
    main()
