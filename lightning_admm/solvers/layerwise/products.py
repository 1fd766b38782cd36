"""The large matrix products, which are most of the time that one-shot compression takes."""

import torch
from torch import Tensor

_LARGE = 1 << 26
_BAND = 384


def has_fast_bfloat16() -> bool:
    """Whether this CPU multiplies bfloat16 in hardware. Elsewhere it is slower than float32."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled) and native()


def is_large(weight: Tensor) -> bool:
    """Whether the products for this weight, `[groups, outputs, features]`, outweigh Python's overhead."""
    return weight.numel() * weight.shape[2] >= _LARGE


def product_dtype(weight: Tensor) -> torch.dtype:
    """The dtype for products in which an error of 1% does no harm."""
    is_worth_it = weight.is_cpu and weight.dtype == torch.float32 and is_large(weight)
    return torch.bfloat16 if is_worth_it and has_fast_bfloat16() else weight.dtype


def add_lower_gram_(gram: Tensor, rows: Tensor) -> None:
    """Add the lower triangle of XᵀX, in about half the time of the whole. The rest is left undefined."""
    for first in range(0, rows.shape[2], _BAND):
        last = first + _BAND
        gram[:, first:last, :last] += rows[..., first:last].mT @ rows[..., :last]
