"""The inputs that each output position of a convolution sees, as a view `[*positions, channels, *kernel]`."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

Sizes = int | Sequence[int]


def _per_axis(value: Sizes, axes: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * (axes // len(values))


def _windows(
    x: Tensor, kernel: Sequence[int], stride: Sizes, dilation: Sizes, margins: Sequence[tuple[int, int]]
) -> Tensor:
    axes = len(kernel)
    x = pad(x, [side for sides in reversed(margins) for side in sides])
    for size, step, spacing in zip(kernel, _per_axis(stride, axes), _per_axis(dilation, axes), strict=True):
        x = x.unfold(-axes, spacing * (size - 1) + 1, step)[..., ::spacing]
    return x.movedim(-2 * axes - 1, -axes - 1)


def _reaches(kernel: Sequence[int], dilation: Sizes) -> list[int]:
    return [d * (size - 1) for size, d in zip(kernel, _per_axis(dilation, len(kernel)), strict=True)]


def convolution_patches(
    x: Tensor, kernel: Sequence[int], stride: Sizes = 1, padding: Sizes | str = 0, dilation: Sizes = 1
) -> Tensor:
    """The patches of a convolution over any number of axes."""
    if isinstance(padding, str):
        totals = [reach * (padding == "same") for reach in _reaches(kernel, dilation)]
        margins = [(total // 2, total - total // 2) for total in totals]
    else:
        margins = [(side, side) for side in _per_axis(padding, len(kernel))]
    return _windows(x, kernel, stride, dilation, margins)


def transposed_patches(
    x: Tensor,
    kernel: Sequence[int],
    stride: Sizes = 1,
    padding: Sizes = 0,
    output_padding: Sizes = 0,
    dilation: Sizes = 1,
) -> Tensor:
    """A transposed convolution is a plain one over the mirrored input, with zeros between its entries."""
    axes = len(kernel)
    steps = _per_axis(stride, axes)
    sizes = [(size - 1) * step + 1 for size, step in zip(x.shape[-axes:], steps, strict=True)]
    spread = x.new_zeros(*x.shape[:-axes], *sizes)
    places = [slice(None)] * (x.ndim - axes) + [slice(None, None, step) for step in steps]
    spread[tuple(places)] = x.flip(list(range(-axes, 0)))
    sides = zip(
        _reaches(kernel, dilation), _per_axis(padding, axes), _per_axis(output_padding, axes), strict=True
    )
    return _windows(
        spread, kernel, 1, dilation, [(reach - cut + more, reach - cut) for reach, cut, more in sides]
    )
