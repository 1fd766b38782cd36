"""Skip the modules that are done, by replaying their outputs. That keeps the work linear in the depth."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from lightning_admm.oneshot.capture.scratch import Scratch, loaded


@contextmanager
def wrapped(modules: Collection[nn.Module], wrapper: Callable[..., Any]) -> Iterator[None]:
    """For a while, each module's forward is `wrapper(module, forward, *args, **kwargs)`."""
    before = [(module, vars(module).get("forward")) for module in modules]
    try:
        for module in modules:
            vars(module)["forward"] = partial(wrapper, module, module.forward)
        yield
    finally:
        for module, forward in before:
            vars(module).pop("forward", None)
            if forward is not None:
                vars(module)["forward"] = forward


def _is_plain(output: Any) -> bool:
    return all(isinstance(leaf, Tensor | int | float | str | None) for leaf in tree_leaves(output))


class OutputCache:
    """Learns from one pass when each module ends, and then keeps the outputs of those that have."""

    def __init__(self, model: nn.Module, scratch: Scratch) -> None:
        self._model, self._scratch = model, scratch
        self._ends: dict[nn.Module, int] = {}
        self._outermost: Collection[nn.Module] = ()
        self._outputs: dict[nn.Module, dict[Hashable, Any]] = {}
        self._ahead: dict[nn.Module, dict[Hashable, Any]] = {}

    @contextmanager
    def learning(self, layers_begun: Callable[[], int]) -> Iterator[None]:
        """Around one whole pass. Only a module that runs once, and returns plain values, can be replayed."""
        calls: Counter[nn.Module] = Counter()

        def note(module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            output = forward(*args, **kwargs)
            calls[module] += 1
            if calls[module] == 1 and _is_plain(output):
                self._ends[module] = layers_begun()
            else:
                self._ends.pop(module, None)
            return output

        with wrapped([m for m in self._model.modules() if not isinstance(m, torch.jit.ScriptModule)], note):
            yield

    @property
    def is_on(self) -> bool:
        """Whether any module is replayed now."""
        return bool(self._outputs)

    def advance(self, layers_done: int) -> None:
        """Replay the outermost modules that end before the next layer begins."""

        def outermost(module: nn.Module) -> Iterator[nn.Module]:
            if self._ends.get(module, layers_done + 1) <= layers_done:
                yield module
            else:
                for child in module.children():
                    yield from outermost(child)

        current = {module: self._outputs.get(module, {}) for module in outermost(self._model)}
        inner = {m for module, outputs in current.items() if not outputs for m in module.modules()}
        self._outputs = {module: kept for module, kept in self._outputs.items() if module in inner} | current
        self._outermost = current.keys()
        for module, kept in self._ahead.items():
            if kept and module in inner:
                self._outputs.setdefault(module, {}).update(kept)
        self._ahead = {module: {} for module, end in self._ends.items() if end == layers_done + 1}

    def clear(self) -> None:
        """Drop the outputs that were kept."""
        self._outputs, self._ahead = {}, {}

    def switch_off(self) -> None:
        """Replay nothing from now on."""
        self._ends = {}
        self.clear()

    @contextmanager
    def playing(self, key: Hashable, *, settled: bool) -> Iterator[None]:
        """Around a pass. Passes with one key must give the same outputs.

        If they are `settled`, the next layer's turn will not change them, so its modules count as done too.
        """
        called: set[nn.Module] = set()
        outputs = (self._ahead if settled else {}) | self._outputs

        def play(module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            kept, is_first = outputs[module], module not in called
            called.add(module)
            if is_first and key in self._outputs.get(module, ()):
                with torch._C.DisableTorchFunction():
                    return loaded(kept[key])
            output = forward(*args, **kwargs)
            if is_first and (module in self._outermost or module in self._ahead) and self._scratch.has_room():
                with torch._C.DisableTorchFunction():
                    kept[key] = self._scratch.store(output)
            return output

        with wrapped(outputs, play):
            yield
