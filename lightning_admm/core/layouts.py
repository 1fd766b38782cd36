"""Where a layer keeps its output channels.

Constraints see every weight as `[outputs, inputs, *kernel]`, the way Linear and Conv store it.
"""

from torch import nn

from lightning_admm.constraints.tensors import Layout

_TRANSPOSED_CONVOLUTIONS = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def layout_of(layer: nn.Module, name: str) -> Layout:
    """The layout of the parameter that `layer` holds under `name`."""
    if name != "weight":
        return Layout()
    if isinstance(layer, _TRANSPOSED_CONVOLUTIONS):
        return Layout(transposed=True, groups=layer.groups)
    # GPT-2's Conv1D is known by its attributes, so that transformers need not be installed.
    is_conv1d = hasattr(layer, "nf") and any(kind.__name__ == "Conv1D" for kind in type(layer).__mro__)
    return Layout(transposed=is_conv1d or isinstance(layer, nn.Embedding | nn.EmbeddingBag))
