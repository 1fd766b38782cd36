"""Watch a forward pass at the level of torch functions, where attention's projections show too."""

import inspect
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from lightning_admm.core.targets import Target
from lightning_admm.oneshot.capture.scratch import Stored
from lightning_admm.oneshot.capture.uses import RECOGNISED, Form, Use, attention_uses

_ATTENTION = inspect.signature(functional.multi_head_attention_forward)
_CASTS = {Tensor.to, Tensor.type_as, Tensor.float, Tensor.double, Tensor.half, Tensor.bfloat16}
_COPIES = {Tensor.contiguous, Tensor.clone, *_CASTS}


def form_of(target: Target, use: Use) -> Form:
    """It is flipped if the product's outputs lie along the axis that the constraint takes for the inputs."""
    stored = target.parameter
    is_transposed = (use.weight.shape, use.weight.stride()) != (stored.shape, stored.stride())
    return Form(target.shape, use.groups, not use.unfold and is_transposed != target.layout.transposed)


class Watch(TorchFunctionMode):
    """Reports each function call that multiplies by a target's whole weight, or by its transpose.

    Args:
        targets: The weights to look out for.
        report: Gets a target and its uses in one call, before that call runs.
        stand_ins: Values that the pass takes in place of parameters, by the parameters' ids.
    """

    def __init__(
        self,
        targets: Iterable[Target],
        report: Callable[[Target, Sequence[Use]], None],
        stand_ins: Mapping[int, Stored] | None = None,
    ) -> None:
        super().__init__()
        self._targets = {target.parameter.data_ptr(): target for target in targets}
        self._report, self._stand_ins = report, stand_ins or {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._stand_ins:
            args, kwargs = self._replaced(args), {key: self._replaced(v) for key, v in kwargs.items()}
        if func is functional.multi_head_attention_forward:
            return self._attend(_ATTENTION.bind(*args, **kwargs).arguments)
        if func in RECOGNISED:
            self._see(RECOGNISED[func](*args, **kwargs))
        result = func(*args, **kwargs)
        if func in _COPIES:
            self._follow(args[0], result)
        return result

    def _follow(self, source: Tensor, copy: Tensor) -> None:
        """A cast of a weight stands for the weight while it lives."""
        target = self._target_of(source)
        is_alike = target and (source.ndim > 2 or source.stride() == copy.stride())
        if target and is_alike and copy.data_ptr() not in self._targets:
            self._targets[copy.data_ptr()] = target
            weakref.finalize(copy, self._targets.pop, copy.data_ptr(), None)

    def _replaced(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._replaced, value))
        return self._stand_ins[id(value)].load() if id(value) in self._stand_ins else value

    def _target_of(self, weight: Tensor) -> Target | None:
        try:
            target = self._targets.get(weight.data_ptr())
        except RuntimeError:  # a sparse tensor, or one inside vmap, has no address
            return None
        is_whole = target is not None and sorted(weight.shape) == sorted(target.parameter.shape)
        return target if is_whole else None

    def _see(self, uses: Iterable[Use]) -> None:
        by_target: dict[Target, list[Use]] = {}
        for use in uses:
            if target := self._target_of(use.weight):
                by_target.setdefault(target, []).append(use)
        for target, own in by_target.items():
            self._report(target, own)

    def _attend(self, given: dict[str, Any]) -> Any:
        """The inputs of the output projection are what attention gives if that projection is the identity."""
        self._see(attention_uses(given))
        weight = given["out_proj_weight"]
        if self._target_of(weight):
            identity = torch.eye(len(weight), dtype=weight.dtype, device=weight.device)
            bare: dict[str, Any] = given | {"out_proj_weight": identity, "out_proj_bias": None}
            self._see([Use(weight, functional.multi_head_attention_forward(**bare)[0])])
        return functional.multi_head_attention_forward(**given)
