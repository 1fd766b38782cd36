"""Carrying an error out through jsonargparse, which would reword it and lose its type and traceback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning_admm.cli.refusals import blaming_settings


class _Carried(BaseException):
    """Holds an error, and is no `Exception`, so that no handler on the way takes it."""


@contextmanager
def carried() -> Iterator[None]:
    """Send any error of this block unchanged to the enclosing `delivered`."""
    try:
        yield
    except Exception as error:
        raise _Carried(error) from error


@contextmanager
def delivered() -> Iterator[None]:
    """Raise the error that a `carried` block sent."""
    try:
        yield
    except _Carried as carrier:
        error = carrier.args[0]
        raise error from error.__cause__


class CarryingInstantiator:
    """A jsonargparse instantiator whose errors are carried. It calls `inner`, or else the class itself."""

    def __init__(self, inner: Callable[..., Any] | None = None) -> None:
        self.inner = inner

    def __call__(self, kind: type, /, *args: Any, applied_instantiation_links: dict, **kwargs: Any) -> Any:
        with carried(), blaming_settings(kind):
            if self.inner is None:
                return kind(*args, **kwargs)
            return self.inner(kind, *args, applied_instantiation_links=applied_instantiation_links, **kwargs)
