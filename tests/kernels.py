"""The habits of CUDA's kernels that the stand-in device takes on."""

from contextlib import ExitStack
from unittest.mock import patch

import torch
from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_ALIGNMENT = 8
_RECURRENT = {torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu}
_DROPPED_BITS = 13


def like_cuda(on_device):
    """A context in which attention and recurrent layers on the device behave as they do on CUDA."""
    stack, attend = ExitStack(), functional.scaled_dot_product_attention

    def attention(query, key, value, attn_mask=None, *args, **kwargs):
        is_padded = attn_mask is not None and on_device(query)
        return attend(
            query, key, value, _aligned(attn_mask, query) if is_padded else attn_mask, *args, **kwargs
        )

    def flatten_parameters(layer):
        """cuDNN moves the weights into one new buffer."""
        for weight in layer._flat_weights if torch.backends.cudnn.enabled else ():
            if weight is not None and on_device(weight):
                with torch._C.DisableTorchFunction():
                    weight.data = weight.detach().clone()

    stack.enter_context(patch.object(functional, "scaled_dot_product_attention", attention))
    stack.enter_context(patch.object(nn.RNNBase, "flatten_parameters", flatten_parameters))
    stack.enter_context(_Recurrent(on_device))
    return stack


def _aligned(mask, query):
    """Efficient attention makes its mask additive, and pads the rows in memory."""
    if mask.dtype == torch.bool:
        mask = torch.zeros_like(mask, dtype=query.dtype).masked_fill(~mask, -torch.inf)
    return functional.pad(mask, (0, -mask.shape[-1] % _ALIGNMENT))[..., : mask.shape[-1]]


def misalignment(func, kwargs):
    """Why efficient attention's backward pass would refuse this call, or None."""
    mask = kwargs.get("attn_mask") if "attention" in func.name() and "backward" in func.name() else None
    axes = () if mask is None else zip(mask.shape[:-1], mask.stride(), strict=False)
    is_off = any(size > 1 and stride % _ALIGNMENT for size, stride in axes)
    return "the mask is not correctly aligned" if is_off else None


class _Recurrent(TorchFunctionMode):
    """In evaluation mode, cuDNN keeps nothing for a backward pass."""

    def __init__(self, on_device):
        super().__init__()
        self.on_device = on_device

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func in _RECURRENT and self.on_device(args[0]) and torch.backends.cudnn.enabled:
            _, is_training, *_ = (x for x in args if isinstance(x, bool))
            for output in result:
                if output.requires_grad and not is_training:
                    output.register_hook(_refuse_backward)
        return result


def _refuse_backward(_):
    raise RuntimeError("cudnn RNN backward can only be called in training mode")


def rounded(func, args):
    """An operator's arguments, with a convolution's factors in TensorFloat-32 if cuDNN may use that."""
    cudnn = torch.backends.cudnn
    if func is not torch.ops.aten.convolution.default or args[0].dtype != torch.float32:
        return args
    if not cudnn.enabled or cudnn.conv.fp32_precision != "tf32":
        return args
    bits = (x.view(torch.int32) + (1 << _DROPPED_BITS - 1) for x in args[:2])
    return *((x >> _DROPPED_BITS << _DROPPED_BITS).view(torch.float32) for x in bits), *args[2:]


def graphed(function):
    """The function as a CUDA graph replays it: each call writes its result to the same memory."""
    memory = {}

    class Replay(torch.autograd.Function):
        @staticmethod
        def forward(_, result):
            return memory.setdefault("result", torch.empty_like(result)).data.copy_(result)

        @staticmethod
        def backward(_, gradient):
            return gradient

    return lambda *args: Replay.apply(function(*args))
