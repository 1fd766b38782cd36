"""Run an ONNX file, and see what ONNX Runtime makes of it at its default settings."""

import json
from collections import Counter
from pathlib import Path

import onnxruntime
import torch


def _session(path, *, profile=False):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.enable_profiling = 1, profile
    return onnxruntime.InferenceSession(path, options)


def _outputs(session, inputs):
    feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), inputs, strict=True)}
    return [torch.from_numpy(output) for output in session.run(None, feed)]


def run_all(path, *inputs):
    return _outputs(_session(path), inputs)


def run(path, *inputs):
    return run_all(path, *inputs)[0]


def kernels(path, *inputs):
    """How often each operator runs in one call."""
    _outputs(session := _session(path, profile=True), inputs)
    events = json.loads(Path(session.end_profiling()).read_text())
    return Counter(event["args"]["op_name"] for event in events if event["name"].endswith("_kernel_time"))


def codes(graph):
    return [tensor for tensor in graph.initializer if tensor.name.endswith("/codes")]


def error(actual, expected):
    return float((actual - expected.detach()).norm() / expected.detach().norm())
