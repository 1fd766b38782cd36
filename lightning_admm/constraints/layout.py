"""Where a layer keeps its output channels.

Constraints see every weight as `[outputs, inputs, *kernel]`, the way Linear and Conv store it.
"""

from dataclasses import dataclass

from torch import Tensor, nn

_TRANSPOSED_CONVOLUTIONS = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


@dataclass(frozen=True)
class Layout:
    """A weight stored outputs first, or `transposed` as `[inputs, outputs / groups, *kernel]`."""

    transposed: bool = False
    groups: int = 1

    def swap(self, weight: Tensor) -> Tensor:
        """Turn the stored order into the outputs-first order, or back: the map is its own inverse."""
        if not self.transposed:
            return weight
        return weight.unflatten(0, (self.groups, -1)).transpose(1, 2).flatten(0, 1)


def layout_of(layer: nn.Module, name: str) -> Layout:
    """The layout of the parameter that `layer` holds under `name`."""
    if name != "weight":
        return Layout()
    if isinstance(layer, _TRANSPOSED_CONVOLUTIONS):
        return Layout(transposed=True, groups=layer.groups)
    # GPT-2's Conv1D is known by its attributes, so that transformers need not be installed.
    is_conv1d = hasattr(layer, "nf") and any(kind.__name__ == "Conv1D" for kind in type(layer).__mro__)
    return Layout(transposed=is_conv1d or isinstance(layer, nn.Embedding | nn.EmbeddingBag))
