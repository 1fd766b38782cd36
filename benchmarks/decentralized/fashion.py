"""A CNN on Fashion-MNIST in four real processes: accuracy, and the bytes written to sockets.

    python -m benchmarks.decentralized.fashion --data FOLDER

Finished runs are kept in a file and not repeated. Bytes come from /proc, so this needs Linux.
"""

import argparse
import itertools
import logging
import math
import os
import re
import statistics
import tempfile
import time
import warnings
from collections import defaultdict
from functools import partial
from hashlib import sha256
from pathlib import Path

import lightning as L
import torch
import torch._dynamo  # Optimizers import it. Done here, the forked workers need not.
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook
from torch.utils.data import DataLoader

from benchmarks.decentralized.results import remembered
from lightning_admm import ADMM, Sparse, Ternary, save_packed
from lightning_admm.core.shards import from_every_rank
from lightning_admm.decentralized import (
    ChocoSGD,
    DecentralizedStrategy,
    ExactDiffusion,
    LowBit,
    PrimalDual,
    ScaledSign,
    TopK,
)
from lightning_admm.zoo import FashionMNIST

WORKERS, BATCH = 4, 64


class PowerSGD(DDPStrategy):
    """Lightning registers a hook only on CUDA."""

    def __init__(self, rank: int) -> None:
        super().__init__(start_method="fork")
        self.approximation_rank = rank

    def _register_ddp_hooks(self) -> None:
        state = powerSGD_hook.PowerSGDState(None, self.approximation_rank, start_powerSGD_iter=2)
        self.model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)


def ring(**options: object) -> DecentralizedStrategy:
    return DecentralizedStrategy("ring", start_method="fork", **options)


# A contender's number, as in `powersgd:2`, is PowerSGD's rank or CHOCO-SGD's γ.
CONTENDERS = {
    "ddp": lambda: DDPStrategy(start_method="fork"),
    "powersgd": lambda rank: PowerSGD(int(rank)),
    "top": lambda: ring(compressor=TopK(0.1)),
    "sign": lambda: ring(compressor=ScaledSign()),
    "low-bit": lambda: ring(compressor=LowBit()),
    "diffusion": lambda: ring(compressor=LowBit(), method=ExactDiffusion()),
    "paper-top": lambda: ring(compressor=TopK(0.1), method=PrimalDual()),
    "choco-top": lambda gamma: ring(compressor=TopK(0.1), method=ChocoSGD(gamma=float(gamma))),
    "choco-sign": lambda gamma: ring(compressor=ScaledSign(), method=ChocoSGD(gamma=float(gamma))),
}
TUNED = ["ddp", "top", "sign", "diffusion", "powersgd:2", "choco-top:0.4", "choco-sign:0.6", "paper-top"]
WEIGHTS = {"dense": None, "ternary": Ternary(), "sparse": Sparse(0.1)}


def tuned_rate(contender: str, split: str) -> float:
    """Chosen on the validation images. Neighbours that see other classes need small steps."""
    if contender.startswith("powersgd"):
        return 0.1
    return 0.05 if split == "by-class" and not contender.startswith(("ddp", "paper")) else 0.2


def bytes_written() -> int:
    return int(re.search(r"wchar: (\d+)", Path("/proc/self/io").read_text())[1])


class Net(L.LightningModule):
    def __init__(self, data: FashionMNIST, split: str, lr: float, seed: int) -> None:
        super().__init__()
        self.data, self.split, self.lr, self.seed = data, split, lr, seed
        torch.manual_seed(seed)
        self.net = nn.Sequential(
            *(nn.Conv2d(1, 8, 4, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 4, 2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(576, 32), nn.ReLU(), nn.Linear(32, 10)),
        )

    def train_dataloader(self) -> DataLoader:
        """A quarter of the images: a random one, or by class, so that each worker has two and a half."""
        images = self.data.sets["train"]
        order = images.labels.argsort(stable=True) if self.split == "by-class" else torch.arange(len(images))
        own = order.view(WORKERS, -1)[self.global_rank].tolist()
        generator = torch.Generator().manual_seed(WORKERS * self.seed + self.global_rank)
        sampler = torch.utils.data.SubsetRandomSampler(own, generator)
        return DataLoader(images, BATCH, sampler=sampler, collate_fn=self.data.collate, drop_last=True)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.SGD(self.parameters(), self.lr, momentum=0.9)
        steps = self.trainer.max_steps
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda t: min(1, 10 * (t + 1) / steps) * (1 + math.cos(math.pi * t / steps)) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self.written_before = bytes_written()

    def on_train_end(self) -> None:
        written = torch.tensor(bytes_written() - self.written_before, dtype=torch.float64)
        metrics, strategy = self.trainer.callback_metrics, self.trainer.strategy
        metrics["written"] = strategy.reduce(written)
        metrics["cpu_seconds"] = strategy.reduce(torch.tensor(time.process_time()), reduce_op="sum")
        with tempfile.TemporaryDirectory() as folder:
            save_packed(self, path := Path(folder) / "model.safetensors")
            digests = from_every_rank(sha256(path.read_bytes()).digest())
        metrics["distinct_files"] = torch.tensor(len(set(digests)))


def measure(
    data: FashionMNIST, contender: str, split: str, weights: str, lr: float, steps: int, seed: int
) -> dict:
    name, *setting = contender.split(":")
    model = Net(data, split, lr, seed)
    trainer = L.Trainer(
        accelerator="cpu",
        devices=WORKERS,
        strategy=CONTENDERS[name](*setting),
        callbacks=[ADMM(WEIGHTS[weights])] if WEIGHTS[weights] else [],
        max_steps=steps,
        use_distributed_sampler=False,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model)
    result = {name: float(value) for name, value in trainer.callback_metrics.items()}
    for part in ("val", "test"):
        images, labels = data.sets[part].__getitems__(list(range(len(data.sets[part]))))
        with torch.no_grad():
            result[part] = 100 * float((model.net(images).argmax(1) == labels).double().mean())
    return result


def print_table(rows: list[dict], part: str) -> None:
    cells = defaultdict(list)
    for row in rows:
        cells[row["split"], row["weights"], row["contender"]].append(row)
    print(f"| Split | Weights | Contender | Accuracy on {part}, % | Seeds | Written a step | Logged a step |")
    for cell, runs in sorted(cells.items()):
        scores = [run[part] for run in runs]
        spread = statistics.stdev(scores) if len(scores) > 1 else float("nan")
        written, logged = (
            statistics.mean(run.get(key, float("nan")) / run["steps"] for run in runs)
            for key in ("written", "decentralized/bytes_sent")
        )
        score = f"{statistics.mean(scores):.2f} ± {spread:.2f}"
        print(f"| {' | '.join(cell)} | {score} | {len(runs)} | {written:,.0f} | {logged:,.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/decentralized/fashion.jsonl"))
    parser.add_argument("--contenders", nargs="+", default=TUNED)
    parser.add_argument("--splits", nargs="+", choices=("random", "by-class"), default=["random", "by-class"])
    parser.add_argument("--weights", choices=WEIGHTS, default="dense")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--lr", type=float, help="By default each contender's own.")
    parser.add_argument("--steps", type=int, default=630)
    parser.add_argument("--score", choices=("test", "val"), default="test")
    args = parser.parse_args()
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    data = FashionMNIST(args.data, download=False)
    data.prepare_data()
    data.setup("fit")
    data.setup("test")
    rows = []
    for seed, split, contender in itertools.product(args.seeds, args.splits, args.contenders):
        lr = args.lr or tuned_rate(contender, split)
        trial = {"contender": contender, "split": split, "weights": args.weights}
        trial |= {"lr": lr, "steps": args.steps, "seed": seed}
        rows.append(remembered(args.out, trial, partial(measure, data)))
    print_table(rows, args.score)


if __name__ == "__main__":
    main()
