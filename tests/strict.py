"""A stand-in for an accelerator, which counts its work and refuses what a real one would.

    with Strict() as strict:
        model.to(strict.device)
        model(x.to(strict.device))
    strict.calls.total(), strict.reads.total()

The stand-in is `cpu:0`. Inside the block, a tensor that was moved there or derives from one that was
reports that device, until it goes back with `.cpu()`. Work on other tensors is the host's, and is free.
The mark lies on the storage and outlasts the block. `Strict("cuda")` watches a real device instead.

It has a random generator of its own, and the habits of CUDA's kernels that `tests/kernels.py` lists.
"""

import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch._C import TensorBase
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_admm.core import randomness
from tests import kernels
from tests.operators import objection

STAND_IN = torch.device("cpu", 0)
_DEVICE, _HOST = "device", "host"
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_HIDDEN_READS = {"_linalg_check_errors", "is_nonzero"}
_READING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_FACTORIES = {*_device_constructors(), torch.from_file}


class RefusedError(AssertionError):
    """A device would not run this."""


def _tensors(tree):
    """The tensors with memory of their own, which leaves out those that a tracer makes up."""
    if type(tree) in (Tensor, nn.Parameter):
        return [tree] if torch._C._has_storage(tree) and not tree.is_meta else []
    if isinstance(tree, tuple | list | dict):
        return [x for part in (tree.values() if isinstance(tree, dict) else tree) for x in _tensors(part)]
    return []


def _side(tensor):
    """None for what torch made inside an operator, where the stand-in's name is lost."""
    with torch._C.DisableTorchFunction():
        if not _tensors(tensor):
            return None
        if not TensorBase.is_cpu.__get__(tensor):
            return _DEVICE
        return getattr(tensor.untyped_storage(), "side", _HOST)


def on_device(tensor):
    return _side(tensor) == _DEVICE


def _side_of(device):
    return _HOST if torch.device(device) == torch.device("cpu") else _DEVICE


class _Move(torch.autograd.Function):
    """A move whose gradient goes back to the side that the tensor came from."""

    @staticmethod
    def forward(context, tensor, move):
        context.origin = tensor.device, tensor.dtype
        return move(tensor)

    @staticmethod
    def backward(context, gradient):
        return gradient.to(*context.origin), None


class _Factories(TorchFunctionMode):
    """Notes where `torch.zeros` and its like were asked to put their results."""

    def __init__(self, mark):
        super().__init__()
        self.mark = mark

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        device = (kwargs or {}).get("device")
        if func is TensorBase.new_tensor:
            self.mark(result, _side(args[0]) if device is None else _side_of(device))
        elif func in _FACTORIES and not any(map(_side, _tensors(result))):
            self.mark(result, _side_of(device or "cpu"))
        return result


class Strict(TorchDispatchMode):
    """Counts and checks the operators that touch the device.

    Attributes:
        calls: The operators that do work there, by name.
        views: Those that only make a view.
        reads: Those for whose result the host waits.
        peak: The most bytes that tensors made in the block have held on the device at once.
    """

    def __init__(self, device="cpu", *, allow=()):
        """`allow` names operators that pass all the same, such as those of a model's own layers."""
        super().__init__()
        self.device = STAND_IN if torch.device(device).type == "cpu" else torch.device(device)
        self.allow = set(allow)
        self.calls, self.views, self.reads = Counter(), Counter(), Counter()
        self.held = self.peak = 0
        self._exits, self._moving_to = [], None
        self._generator = torch.Generator().manual_seed(torch.initial_seed() + 1)

    def clear(self):
        """Count from here."""
        for counter in (self.calls, self.views, self.reads):
            counter.clear()
        self.peak = self.held

    def __enter__(self):
        stack = ExitStack()
        if not self._exits:
            for name, replacement in self._replacements().items():
                stack.enter_context(patch.object(Tensor, name, replacement))
            stack.enter_context(_Factories(self._mark))
            if self.device == STAND_IN:
                stack.enter_context(kernels.like_cuda(on_device))
                stack.enter_context(self._generator_in_reach())
        self._exits.append(stack)
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._exits.pop().close()

    def _generator_in_reach(self):
        """Torch has no module for the stand-in's generator, so that of MPS lends its name."""
        stack, backend, generator = ExitStack(), randomness._backend, self._generator
        stack.enter_context(
            patch.object(randomness, "_backend", lambda d: "mps" if d == STAND_IN else backend(d))
        )
        stack.enter_context(patch.object(torch.mps, "get_rng_state", lambda _: generator.get_state()))
        stack.enter_context(patch.object(torch.mps, "set_rng_state", lambda s, _: generator.set_state(s)))
        return stack

    @contextmanager
    def _drawing_there(self):
        host = torch.get_rng_state()
        torch.set_rng_state(self._generator.get_state())
        try:
            yield
        finally:
            self._generator.set_state(torch.get_rng_state())
            torch.set_rng_state(host)

    def _run(self, func, args, kwargs):
        is_there = kwargs.get("device") == STAND_IN or any(map(on_device, _tensors(args)))
        if self.device != STAND_IN or not is_there:
            return func(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            with self._drawing_there():
                return func(*args, **kwargs)
        return func(*kernels.rounded(func, args), **kwargs)

    def _replacements(self):
        """For the methods that never reach the dispatcher with a tensor on the CPU."""

        def tolist(tensor):
            if on_device(tensor) and self.device == STAND_IN:
                self.reads["tolist"] += 1
            with torch._C.DisableTorchFunction():
                return TensorBase.tolist(tensor)

        def numpy(tensor, *, force=False):
            if on_device(tensor) and not force:
                raise RefusedError("numpy: the tensor is on the device. Call .cpu() first.")
            return TensorBase.numpy(tensor.cpu(), force=force)

        def to(tensor, *args, copy=False, **kwargs):
            other = args[0] if args and isinstance(args[0], Tensor) else None
            device = torch._C._nn._parse_to(*args, **kwargs)[0] if other is None else other.device
            if device is None or device.type != "cpu" or not _tensors(tensor):
                return TensorBase.to(tensor, *args, copy=copy, **kwargs)
            is_move = on_device(tensor) != (_side_of(device) == _DEVICE)
            if not is_move and not copy:
                dtype = torch._C._nn._parse_to(*args, **kwargs)[1] or tensor.dtype
                layout = kwargs.get("memory_format", torch.preserve_format)
                return TensorBase.to(tensor, dtype, memory_format=layout)
            if is_move and tensor.requires_grad and torch.is_grad_enabled():
                return _Move.apply(tensor, lambda x: to(x, *args, **kwargs))
            self._moving_to = _side_of(device)
            try:
                return TensorBase.to(tensor, *args, copy=True, **kwargs)
            finally:
                self._moving_to = None

        if self.device != STAND_IN:
            return {"tolist": tolist}
        return {
            "tolist": tolist,
            "numpy": numpy,
            "to": to,
            "cpu": lambda tensor, **kwargs: to(tensor, "cpu", **kwargs),
            "type_as": lambda tensor, other: to(tensor, other),
            "device": property(lambda x: STAND_IN if on_device(x) else TensorBase.device.__get__(x)),
            "is_cpu": property(lambda x: not on_device(x) and TensorBase.is_cpu.__get__(x)),
        }

    def _mark(self, tree, side):
        with torch._C.DisableTorchFunction():
            for tensor in _tensors(tree):
                storage = tensor.untyped_storage()
                if side == _DEVICE and getattr(storage, "side", None) != _DEVICE:
                    self._hold(storage.nbytes())
                    weakref.finalize(storage, self._hold, -storage.nbytes())
                storage.side = side

    def _hold(self, size):
        self.held += size
        self.peak = max(self.peak, self.held)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if torch.is_inference_mode_enabled():  # there, composite operators arrive whole
            with self:
                if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        with torch._C.DisableTorchFunction():
            result = self._run(func, args, kwargs)
            self._note(func, args, kwargs, result)
        return result

    def _note(self, func, args, kwargs, result):
        name, inputs, outputs = func.overloadpacket.__name__, _tensors((args, kwargs)), _tensors(result)
        sides = [_side(x) for x in inputs]
        there = [x for x, side in zip(inputs, sides, strict=True) if side == _DEVICE]
        side = self._side_of_result(name, args, kwargs, sides)
        if func._schema.is_mutable and name != "set_":
            self._mark([x for x in _tensors(args[:1]) + outputs if not _side(x)], side)
        else:
            self._mark(outputs, side)
        if there and side == _HOST:
            self.reads["cpu"] += 1
        elif side == _DEVICE and func.is_view:
            self.views[name] += 1
        elif side == _DEVICE:
            self._check(func, args, kwargs, there + outputs)
            self.calls[name] += 1
            if _is_read(func, name, args, kwargs):
                self.reads[name] += 1

    def _side_of_result(self, name, args, kwargs, sides):
        side = _DEVICE if _DEVICE in sides else _HOST if _HOST in sides else None
        if name in ("set_", "lift_fresh"):  # new memory, which a deep copy or torch.tensor is about to fill
            return getattr(args[0].untyped_storage(), "side", None) if sides else None
        if name == "_to_copy" and self._moving_to:
            return self._moving_to
        if name in ("copy_", "_foreach_copy_"):
            return (sides[0] or side) if sides else None
        if kwargs.get("device") not in (None, torch.device("cpu"), torch.device("meta")):
            return _DEVICE
        return _HOST if name == "_to_copy" and self.device != STAND_IN and "device" in kwargs else side

    def _check(self, func, args, kwargs, there):
        name = func.overloadpacket.__name__
        if name in self.allow:
            return
        reason = objection(func, args, kwargs, there)
        if reason := reason or (self.device == STAND_IN and kernels.misalignment(func, kwargs)):
            raise RefusedError(f"{func}: {reason}.")
        if name in ("copy_", "_foreach_copy_", "_to_copy"):
            return
        operands = _tensors((args[0], args[2:]) if name in _INDEXING else (args, kwargs))
        is_written = func._schema.is_mutable and operands and _side(operands[0]) == _HOST
        if is_written or any(_side(x) == _HOST and x.ndim for x in operands):
            raise RefusedError(f"{func}: its tensors are on two devices.")


def _is_read(func, name, args, kwargs):
    if name in _INDEXING:  # a mask is turned into positions, unless it only places one number
        is_fill = name != "index" and args[2].numel() == 1
        return not is_fill and any(x.dtype == torch.bool and on_device(x) for x in _tensors(args[1]))
    if name == "repeat_interleave" and kwargs.get("output_size") is not None:
        return False
    return name in _HIDDEN_READS or not _READING_TAGS.isdisjoint(func.tags)
