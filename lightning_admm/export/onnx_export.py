"""Write a model as ONNX, with its quantized weights packed."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from lightning_admm.core.calls import Call, check_model, evaluating, inputs_of
from lightning_admm.core.copies import copied, rebuilt, tensors_in
from lightning_admm.core.targets import known_grids
from lightning_admm.errors import SetupError, check_number, warn
from lightning_admm.export.onnx_check import check_in_runtime
from lightning_admm.storage.atomic import AnyPath, atomic_write, cannot_write, check_writable

LARGEST_MODEL = 2**31 - 2**24
"""Protocol buffers end at 2 GiB, and the exporter's float model must fit in one."""

# (opset, IR version): the first that have INT4, and the first that have INT2.
_WITH_INT4, _WITH_INT2 = (21, 10), (25, 13)


def export_onnx(model: nn.Module, example: Any, path: AnyPath, *, batch_axis: int | None = 0) -> int:
    """Write the model in evaluation mode as one ONNX file, in which weights on a grid stay packed.

    The file appears whole or not at all. ONNX Runtime then runs the example, and a warning says if
    its outputs are not PyTorch's.

    Args:
        model: A module that `torch.export` can trace. It is not changed.
        example: One batch, in any form that `compress` takes. It is not changed.
        path: The file to write.
        batch_axis: The axis of the inputs that may have any length. None fixes every shape.

    Returns:
        The size of the file in bytes.
    """
    _check(model, example, path, batch_axis)
    model = getattr(model, "_orig_mod", model)
    call, doubt = inputs_of(model, example)
    if doubt:
        warn(doubt)
    if len(tensors_in(call)) > len({id(leaf) for leaf in tree_leaves(call) if isinstance(leaf, Tensor)}):
        model, call = _OfTensors(model, call), (tuple(tensors_in(call)), {})
    if batch_axis is not None:
        # The tracer takes a length of 1 for a constant.
        call = _with_two_samples(call, batch_axis)
    with evaluating(model):
        args, kwargs = copied(call)
        expected = model(*args, **kwargs)
        graph = _traced(model, copied(call), batch_axis)
    data, types = _packed(graph, model, 2)
    problem = check_in_runtime(data, call, expected)
    if (
        problem
        and "INT2" in types
        and not check_in_runtime(wider := _packed(graph, model, 4)[0], call, expected)
    ):
        data, problem = wider, f"It holds INT4 in place of INT2, whose newer opset failed. {problem}"
    if not types:
        warn(
            "No weight lies on a grid, so the ONNX file is as large as a float model's: zeros take their "
            "full size there. For a small file use Binary, Ternary or Uniform, alone or in Joint."
        )
    try:
        with atomic_write(path) as file:
            file.write(data)
    except OSError as error:
        raise SetupError(cannot_write(path, error)) from error
    if problem:
        warn(f"{path} was written. {problem}")
    return len(data)


class _OfTensors(nn.Module):
    """A model whose arguments hide their tensors from the tracer, as one that takes those tensors."""

    def __init__(self, model: nn.Module, call: Call) -> None:
        super().__init__()
        self.model, self.training = model, model.training
        places = {id(tensor): place for place, tensor in enumerate(tensors_in(call))}
        self.arguments = lambda inputs: rebuilt(call, lambda tensor: inputs[places[id(tensor)]])

    def forward(self, *inputs: Tensor) -> Any:
        args, kwargs = self.arguments(inputs)
        return self.model(*args, **kwargs)


def _check(model: nn.Module, example: Any, path: AnyPath, batch_axis: int | None) -> None:
    if missing := [name for name in ("onnx", "onnxscript", "onnxruntime") if not find_spec(name)]:
        raise SetupError(
            f"ONNX export needs {', '.join(missing)}. Install the onnx extra: pip install '.[onnx]'."
        )
    check_model(model, "export_onnx")
    if not isinstance(path, str | os.PathLike):
        raise SetupError(f"path is a {type(path).__name__}. The order is export_onnx(model, example, path).")
    if batch_axis is not None:
        check_number("batch_axis", batch_axis, 0, whole=True)
    tensors = dict([*model.named_parameters(), *model.named_buffers()])
    if (size := sum(tensor.nbytes for tensor in tensors.values())) > LARGEST_MODEL:
        raise SetupError(
            f"The model takes {size:,} bytes as floats, and export_onnx ends at 2 GiB. Export it in parts."
        )
    if broken := [name for name, tensor in tensors.items() if tensor.isnan().any()]:
        raise SetupError(f"{broken[0]} holds NaN. Export a checkpoint from before the training diverged.")
    check_writable(path)


def _batched(call: Call, axis: int) -> list[Tensor]:
    """The inputs that have as many samples as the first one."""
    tensors = [leaf for leaf in tree_leaves(call) if isinstance(leaf, Tensor) and leaf.ndim > axis]
    if not tensors:
        raise SetupError(
            f"No input of the example has an axis {axis}. Set batch_axis to the right one, or to None."
        )
    return [tensor for tensor in tensors if tensor.shape[axis] == tensors[0].shape[axis]]


def _with_two_samples(call: Call, axis: int) -> Call:
    single = {id(tensor) for tensor in _batched(call, axis) if tensor.shape[axis] == 1}
    return tree_map_only(Tensor, lambda x: torch.cat([x, x], axis) if id(x) in single else x.clone(), call)


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def _traced(model: nn.Module, call: Call, batch_axis: int | None) -> Any:
    """The graph without the exporter's optimizations, which would fold BatchNorm into the weights."""
    shapes = torch.export.ShapesCollection()
    if batch_axis is not None:
        for tensor in _batched(call, batch_axis):
            shapes[tensor] = {batch_axis: torch.export.Dim.DYNAMIC}
    try:
        with _quiet_exporter():
            program = torch.export.export(model, *call, dynamic_shapes=shapes if len(shapes) else None)
            exported = torch.onnx.export(program, opset_version=_WITH_INT4[0], optimize=False, verbose=False)
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise SetupError(
            f"PyTorch cannot export {type(model).__name__}: {cause} Keep forward free of Python decisions on "
            "tensor values, and write x.shape[0] for len(x). If it needs one batch size, or its inputs hold "
            "their batches on different axes, set batch_axis=None."
        ) from error
    assert exported is not None
    if batch_axis is not None:
        dynamic = [
            d for value in exported.model.graph.inputs for d in value.shape or () if not isinstance(d, int)
        ]
        exported.rename_axes(dict.fromkeys(map(str, dynamic[:1]), "batch"))
    return exported.model


def _packed(graph: Any, model: nn.Module, narrowest: int) -> tuple[bytes, set[str]]:
    """The file, and the types of its packed weights."""
    import onnx
    import onnx_ir
    from onnx_ir.passes import common

    from lightning_admm.export.onnx_weights import pack_weights

    # The metadata holds stack traces, with the paths of this computer.
    for step in (common.InlinePass(), common.RemoveUnusedNodesPass(), common.ClearMetadataAndDocStringPass()):
        step(graph)
    proto = onnx_ir.to_proto(graph)
    del proto.graph.value_info[:]
    grids, parameters = known_grids(), model.named_parameters(remove_duplicate=False)
    known = {name: grids[w.data_ptr()] for name, w in parameters if w.data_ptr() in grids}
    types = {onnx.TensorProto.DataType.Name(kind) for kind in pack_weights(proto.graph, known, narrowest)}
    opset, proto.ir_version = _WITH_INT2 if "INT2" in types else _WITH_INT4
    # From opset 21 to 25, the operators only gained types and optional attributes.
    for entry in proto.opset_import:
        if not entry.domain:
            entry.version = opset
    return proto.SerializeToString(), types
