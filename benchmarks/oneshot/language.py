"""Perplexity of distilgpt2 on Shakespeare after one-shot compression of its blocks, beside llm-compressor."""

import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.oneshot.records import Stopwatch, once, parser_for
from lightning_admm import NofM, Sparse, Uniform, compress
from lightning_admm.oneshot import layers
from lightning_admm.oneshot.hessian import Hessian

MODEL = "distilbert/distilgpt2"
CONTEXT, CALIBRATION, HELD_OUT = 256, 16, 20
TARGETS = {"2:4": NofM(2, 4), "0.3": Sparse(0.3, scope="layer"), "2bit": Uniform(2), "4bit": Uniform(4)}


def load_text(folder: Path) -> tuple[list[Tensor], Tensor]:
    """Calibration batches from all over the text, and its end, which is held out."""
    text = (folder / "tinyshakespeare.txt").read_text()
    ids = AutoTokenizer.from_pretrained(MODEL)(text, return_tensors="pt", verbose=False).input_ids[0]
    rows = ids[: len(ids) // CONTEXT * CONTEXT].view(-1, CONTEXT)
    return list(rows[:-HELD_OUT][:: len(rows) // CALIBRATION - 1][:CALIBRATION].split(4)), rows[-HELD_OUT:]


def run_ours(model: nn.Module, batches: list[Tensor], target: str, solver: Stopwatch) -> None:
    with (
        mock.patch.object(layers, "solve", solver.timing(layers.solve)),
        mock.patch.object(Hessian, "problem", solver.timing(Hessian.problem)),
    ):
        compress(model, batches, {"transformer.h.*": TARGETS[target]})


def run_peer(
    model: nn.Module, batches: list[Tensor], target: str, solver: Stopwatch, **search: float
) -> None:
    from benchmarks.oneshot import peers

    solvers = {
        "2:4": peers.sparse_gpt(0.5, 2, 4),
        "0.3": peers.sparse_gpt(0.7),
        "2bit": peers.gptq(2, **search),
        "4bit": peers.gptq(4, **search),
    }
    peers.check_walk(model, batches[0][:1, :8])
    peers.block_by_block(model, batches, solver.timing(solvers[target]))


METHODS = {
    "dense": lambda *_: None,
    "ours": run_ours,
    "peer": run_peer,
    "peer-wide-search": partial(run_peer, maxshrink=0.8, grid=25),
}


def load_model() -> nn.Module:
    return AutoModelForCausalLM.from_pretrained(MODEL, use_cache=False).eval()


def compare(model: nn.Module, dense: nn.Module, rows: Tensor) -> Tensor:
    """The loss on these rows, and the KL divergence from the dense model's predictions, in nats a token."""
    outputs, expected = model(rows, labels=rows), dense(rows).logits.log_softmax(2)
    divergence = (expected.exp() * (expected - outputs.logits.log_softmax(2))).sum(2).mean()
    return torch.stack([outputs.loss, divergence])


@torch.no_grad()
def trial(method: str, target: str, batches: list[Tensor], held_out: Tensor) -> dict[str, Any]:
    model, solver = load_model(), Stopwatch()
    began = time.process_time()
    METHODS[method](model, batches, target, solver)
    seconds = time.process_time() - began
    dense = load_model()
    losses, divergences = torch.stack([compare(model, dense, rows) for rows in held_out.split(2)]).T
    return {
        "perplexity": round(losses.mean().exp().item(), 2),
        "divergence": round(divergences.mean().item(), 4),
        "seconds": round(seconds, 1),
        "solver_seconds": round(solver.seconds, 1),
        "losses": [round(loss, 4) for loss in losses.tolist()],
    }


def main() -> None:
    parser = parser_for(__doc__, "language")
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    if any(method.startswith("peer") for method in options.methods):
        import benchmarks.oneshot.peers  # noqa: F401  (loading it is no part of the peer's time)
    batches, held_out = load_text(options.data)
    for target in options.targets:
        for method in options.methods:
            if method != "peer-wide-search" or target.endswith("bit"):
                key = {"method": method, "target": "" if method == "dense" else target}
                once(options.results, key, partial(trial, method, target, batches, held_out))


if __name__ == "__main__":
    main()
