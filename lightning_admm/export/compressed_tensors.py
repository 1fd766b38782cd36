"""Write a Hugging Face model as a folder in the compressed-tensors format.

vLLM's loader (`vllm/model_executor/layers/quantization/compressed_tensors`) expects:

- `weight_packed`: int32, `[outputs, inputs · bits / 32]`, with codes offset by 2^(bits−1).
- `weight_scale`: `[outputs, groups]`, in the dtype that it runs in, to which `Int`'s steps convert exactly.
- `weight_zero_point`, if asymmetric: int32, packed along the outputs. `weight_shape`: two int64.
- The strategy `channel` or `group`, so a tensor's one step is repeated for each channel.
- One scheme for q, k and v, one for gate and up, and a packed `lm_head` named among the targets.
"""

import copy
import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from torch import Tensor, nn

from lightning_admm.constraints import QuantizedTensor
from lightning_admm.core.modes import adapters_in
from lightning_admm.core.patterns import listing
from lightning_admm.errors import SetupError
from lightning_admm.export.packable import Scheme, packable_layers
from lightning_admm.storage.atomic import cannot_write, check_writable
from lightning_admm.storage.folders import atomic_folder
from lightning_admm.storage.paths import AnyPath, local_copy, locate

_FORMAT = "pack-quantized"
_CONFIG = "config.json"
_WEIGHTS = "model*.safetensors*"


def export_compressed_tensors(model: nn.Module, folder: AnyPath) -> int:
    """Write a folder that `from_pretrained` opens, in which linear layers on an `Int` grid stay packed.

    The layout is the one that vLLM reads. The folder is whole or absent, and is opened once before it
    gets its name. An earlier export in it is replaced, and other files, such as a tokenizer's, stay.
    Any other model in the folder is an error.

    Args:
        model: A `transformers` model with layers under `Int` at 4 or 8 bits. It is not changed.
        folder: The path or URL to write.

    Returns:
        The size of the written files in bytes.

    Raises:
        SetupError: The format cannot hold a layer's set, or the folder cannot be written.
    """
    model = _checked(model)
    _check_folder(folder)
    twin = _with_packed_layers(model, packable_layers(model))
    try:
        with atomic_folder(folder, index=_CONFIG, replaces=_WEIGHTS) as draft, torch.random.fork_rng([]):
            _save(twin, draft)
            _check_that_it_opens(model, draft)
            size = sum(file.stat().st_size for file in draft.iterdir())
    except (OSError, SafetensorError) as error:
        raise SetupError(cannot_write(folder, error)) from error
    return size


def _checked(model: nn.Module) -> Any:
    if missing := [name for name in ("compressed_tensors", "transformers") if not find_spec(name)]:
        raise SetupError(
            f"This export needs {', '.join(missing)}. Install the compressed-tensors extra: "
            "pip install 'lightning-admm[compressed-tensors]'."
        )
    from transformers import PreTrainedModel

    if not isinstance(model, nn.Module):
        raise SetupError(
            f"model is a {type(model).__name__}. Give the transformers model, and then the folder."
        )
    model = getattr(model, "_orig_mod", model)
    if not isinstance(model, PreTrainedModel):
        inner = next(
            (name for name, part in model.named_modules() if isinstance(part, PreTrainedModel)), None
        )
        remedy = f"Pass its part {inner}." if inner else "Use export_onnx or save_packed for it."
        raise SetupError(
            f"{type(model).__name__} is no transformers model, so no config describes it. {remedy}"
        )
    if getattr(model.config, "quantization_config", None):
        raise SetupError("The model was loaded from a quantized folder. Start from its float weights.")
    if broken := [
        name for name, weight in model.named_parameters() if weight.is_meta or weight.isnan().any()
    ]:
        raise SetupError(
            f"{listing(broken)}: NaN, or no values. Export a model that is loaded and has not diverged."
        )
    return model


def _check_folder(folder: AnyPath) -> None:
    """Refuse a place that cannot be written, and a model that would be lost."""
    if not isinstance(folder, str | os.PathLike) or not str(folder):
        raise SetupError(f"folder is {folder!r}. Give the path or the URL of a folder.")
    place = locate(folder)
    check_writable(place / _CONFIG)
    if not place.is_dir():
        return
    if (place / _CONFIG).exists():
        with local_copy(place / _CONFIG) as config:
            is_taken = not _is_an_export(config)
    else:
        is_taken = any(Path(file.name).match(_WEIGHTS) for file in place.iterdir())
    if is_taken:
        raise SetupError(f"{folder} holds a model or a config that is no such export. Choose another folder.")


def _is_an_export(config: Path) -> bool:
    try:
        return json.loads(config.read_bytes())["quantization_config"]["format"] == _FORMAT
    except (ValueError, LookupError, TypeError):
        return False


def _twin(module: nn.Module) -> Any:
    """A copy of the tree of modules that shares the tensors."""
    twin = object.__new__(type(module))
    children = {name: None if child is None else _twin(child) for name, child in module._modules.items()}
    vars(twin).update(vars(module), _modules=children, _parameters=dict(module._parameters))
    return twin


def _with_packed_layers(model: Any, grids: dict[str, QuantizedTensor]) -> Any:
    """A twin of the model as compressed-tensors would have left it, but with our codes."""
    from compressed_tensors.quantization import QuantizationArgs, QuantizationScheme, QuantizationStatus

    twin, names, head = _twin(model), dict[Scheme, list[str]](), model.get_output_embeddings()
    twin.config = copy.deepcopy(model.config)
    for name, grid in grids.items():
        names.setdefault(Scheme.of(grid), []).append(name)
    for (bits, group, symmetric), own in names.items():
        strategy = "group" if group else "channel"
        weights = QuantizationArgs(num_bits=bits, strategy=strategy, group_size=group, symmetric=symmetric)
        # vLLM does not count the head as a Linear.
        is_plain = len(names) == 1 and all(model.get_submodule(name) is not head for name in own)
        scheme = QuantizationScheme(targets=["Linear"] if is_plain else own, weights=weights, format=_FORMAT)
        for name in own:
            layer = twin.get_submodule(name)
            del layer.weight
            for key, tensor in _packed(grids[name], scheme).items():
                layer.register_parameter(key, nn.Parameter(tensor.contiguous(), requires_grad=False))
            layer.quantization_scheme, layer.quantization_status = scheme, QuantizationStatus.COMPRESSED
    return twin


def _packed(grid: QuantizedTensor, scheme: Any) -> dict[str, Tensor]:
    """A layer's entries. The packer divides by the steps, which in float32 gives the codes exactly."""
    from compressed_tensors.compressors import PackedQuantizationCompressor

    outputs, steps = len(grid.codes), grid.steps.float()
    state = {
        "weight": QuantizedTensor(grid.codes, steps, grid.group, grid.zero_points).dequantize(),
        "weight_scale": steps.reshape(outputs, -1),
    }
    if grid.zero_points is not None:
        state["weight_zero_point"] = grid.zero_points.reshape(outputs, -1)
    scales = grid.steps.reshape(outputs, -1).clone()
    return PackedQuantizationCompressor.compress(state, scheme) | {"weight_scale": scales}


def _save(twin: Any, draft: Path) -> None:
    from compressed_tensors.compressors import ModelCompressor

    twin.save_pretrained(draft)
    compressor = ModelCompressor.from_pretrained_model(twin, _FORMAT)
    _add_module_names(compressor.quantization_config, twin)
    compressor.update_config(str(draft))


def _add_module_names(config: Any, twin: nn.Module) -> None:
    """The config has the checkpoint's names, which vLLM takes. transformers takes those of its modules."""
    from compressed_tensors.utils import is_match

    targets = {group.weights.model_dump_json(): group.targets for group in config.config_groups.values()}
    for name, layer in twin.named_modules():
        if isinstance(layer, nn.Linear):
            scheme = getattr(layer, "quantization_scheme", None)
            listed = targets[scheme.weights.model_dump_json()] if scheme else config.ignore
            if not is_match(name, layer, listed):
                listed.append(name)


def _check_that_it_opens(model: Any, draft: Path) -> None:
    """Some architectures rearrange or read their float weights as they load."""
    remedy = "Leave those layers dense, or use export_onnx or save_packed."
    try:
        _, report = type(model).from_pretrained(draft, output_loading_info=True)
    except Exception as error:
        raise SetupError(
            f"transformers cannot open this model with packed layers: {error!r}. {remedy}"
        ) from error
    if lost := sorted(map(str, [*report["missing_keys"], *report["mismatched_keys"]])):
        raise SetupError(f"transformers would not find {listing(lost)} in the folder. {remedy}")
    adapters = adapters_in(model) if report["unexpected_keys"] else {}
    unmerged = [name for name, module in model.named_modules() if module in adapters and module.training]
    if lost := [
        name for name in unmerged if any(k.startswith(f"{name}.") for k in report["unexpected_keys"])
    ]:
        raise SetupError(
            f"transformers would open {listing(lost)} without its adapter, which is merged only in "
            "evaluation mode. Call eval() on the model before you compress and export it."
        )
