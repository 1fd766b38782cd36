"""SmolLM2-135M's ONNX files at 4 bits, beside the float file and ONNX Runtime's own quantizer."""

import logging
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from torch import nn

from benchmarks.records import once
from benchmarks.speed.files import cached, opened, print_timings
from benchmarks.speed.language_model import load_model, load_rows
from lightning_admm import Int, export_onnx

SCORED_ROWS = 4
PEERS = ("symmetric", "k-quant")


def write_ours(packed: Path | None, with_head: bool, path: Path) -> None:
    model = load_model(packed)
    if with_head:  # as in the peer's file, the embedding stays in floats
        model.lm_head.weight = nn.Parameter(Int(4, scale=32).project(model.lm_head.weight.detach()))
    export_onnx(model, torch.tensor([[1, 2]]), path, dynamic_shapes=[{1: "length"}])


def with_constant_matrices(path: Path, with_head: bool) -> onnx.ModelProto:
    """The peer takes a product only if its weight is an initializer, and not the transpose of one."""
    graph = (model := onnx.load(path)).graph
    stored = {tensor.name: tensor for tensor in graph.initializer}
    for node in [node for node in graph.node if node.op_type == "Transpose" and node.input[0] in stored]:
        if (is_block := ".layers." in node.input[0]) or with_head:
            matrix = numpy_helper.to_array(stored[node.input[0]]).T
            graph.initializer.append(numpy_helper.from_array(matrix, node.output[0]))
            graph.node.remove(node)
        if is_block:
            graph.initializer.remove(stored[node.input[0]])
    for number, node in enumerate(graph.node):
        node.name = f"n{number}"
    return model


def write_peer(dense: Path, method: str, with_head: bool, path: Path) -> None:
    from onnxruntime.quantization import matmul_nbits_quantizer as peer

    logging.disable(logging.INFO)
    quantizer = peer.MatMulNBitsQuantizer(
        with_constant_matrices(dense, with_head),
        block_size=32,
        is_symmetric=method == "symmetric",
        accuracy_level=4,
        algo_config=peer.KQuantWeightOnlyQuantConfig() if method == "k-quant" else None,
    )
    quantizer.process()
    onnx.save(quantizer.model.model, path)


def score(data: Path, dense: Path, path: Path) -> dict[str, float]:
    """The KL divergence from the float file's predictions, in nats a token."""
    rows = load_rows(data / "wikitext-2" / "test.txt", SCORED_ROWS)

    def predictions(file: Path) -> list[torch.Tensor]:
        run = opened(file)
        return [torch.from_numpy(run(row[None].numpy())).log_softmax(2) for row in rows]

    expected = torch.load(cached(dense.with_suffix(".pt"), lambda to: torch.save(predictions(dense), to)))
    sums = [(p.exp() * (p - q)).sum(2).mean() for p, q in zip(expected, predictions(path), strict=True)]
    return {"tokens": rows.numel(), "divergence": round(float(np.mean(sums)), 4)}


def main(data: Path, folder: Path, rounds: int, packed: Path) -> None:
    files = {"Floats": (dense := cached(folder / "float.onnx", partial(write_ours, None, False)))}
    for with_head, layers in ((False, "blocks"), (True, "all")):
        write = partial(write_ours, packed, with_head)
        files[f"`Int(4, scale=32)`, {layers}"] = cached(folder / f"ours-{layers}.onnx", write)
        for method in PEERS:
            write = partial(write_peer, dense, method, with_head)
            files[f"Runtime's {method}, {layers}"] = cached(folder / f"{method}-{layers}.onnx", write)
    for name, path in list(files.items())[1:]:
        once(folder / "scores.jsonl", {"file": name}, partial(score, data, dense, path))
    ids = np.random.default_rng(0).integers(1000, size=(1, 64))
    print_timings("SmolLM2-135M", files, [ids[:, :1], ids], rounds)
