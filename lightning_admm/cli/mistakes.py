"""Turning what jsonargparse, Lightning and PyTorch refuse into one cause and its remedy."""

import inspect
import re
import textwrap
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import NamedTuple

from lightning.fabric.utilities.exceptions import MisconfigurationException

from lightning_admm.cli import guess
from lightning_admm.cli.config_files import shipped_configs
from lightning_admm.errors import SetupError
from lightning_admm.integration.internals import is_refusal

_FILLER = re.compile(
    r"Does not validate|Subtypes:|Errors:|Given value type|Subclass types expect|a class path|a dict with"
    r"|Not a valid subclass of Callback$"
    r"|Expected a path but|Expected a <class '(NoneType|collections\.abc\.Mapping)'>|$"
)
_UNKNOWN_KEY = re.compile(r"(?:Option|does not accept option|unrecognized arguments:) '?(?:--)?([^'= ]+)")
_UNKNOWN_CLASS = re.compile(r"dot import path string: (\w+)|module '([\w.]+)' has no attribute '(\w+)'")
_WRONG_TYPE = re.compile(r"Expected a (?:<class '|typing\.)?(\w+(?:\[.*\])?)(?:'>|$|\. Got)")
_MISSING = re.compile(r"the following arguments are required: (.*)")
_FRAMEWORKS = ("lightning", "torch", "torchmetrics")


class _Cause(NamedTuple):
    """One line of the tree, with the keys and classes that lead to it."""

    text: str = ""
    keys: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()

    def plausibility(self) -> tuple[bool, int]:
        """The alternative that parsed furthest was meant, unless it took a name pattern for an argument."""
        return not re.match(r"Option '[^']*[.*]", self.text), len(self.keys) + len(self.classes)


def explain(message: str, options: Iterable[str]) -> str:
    """Reword a parser's error, given the dotted names of the options that it has."""
    causes = list(_causes(message))
    if not causes:
        return message
    cause = max(causes, key=_Cause.plausibility)
    where = f"In {'.'.join(cause.keys)}: " if cause.keys else ""
    if match := _UNKNOWN_KEY.search(cause.text):
        return where + _unknown_key(match[1], cause, options)
    if match := _UNKNOWN_CLASS.search(cause.text):
        return where + _unknown_class(match[1] or match[3], match[2])
    if match := _MISSING.match(cause.text):
        if cause.classes:
            return f"{where}{cause.classes[-1]} needs {match[1]}. Add it to the init_args."
        return "No model is given. Name a config that has one, as in --config digits-binary."
    if match := _WRONG_TYPE.match(cause.text):
        given = re.search(r"(?:Given|Got) value: (.*)", message[message.rindex(cause.text) :])
        return f"{where}{given[1] if given else 'the value'} is not of type {match[1]}. Correct the value."
    return f"{where}{cause.text.rstrip('.')}. See --help for the accepted values."


def _causes(message: str) -> Iterator[_Cause]:
    parents = [(-1, _Cause())]
    for line in message.splitlines():
        text = line.lstrip(" -")
        depth = len(line) - len(text)
        if _FILLER.match(text) or text.startswith("Given value"):
            continue
        parents = [parent for parent in parents if parent[0] < depth]
        parent = parents[-1][1]
        if match := re.fullmatch(r'Parser key "(.*)".*:', text):
            parents.append((depth, parent._replace(keys=(*parent.keys, match[1]))))
        elif match := re.fullmatch(r"Problem with given class_path '(.*)':", text):
            parents.append((depth, parent._replace(classes=(*parent.classes, match[1]))))
        else:
            yield parent._replace(text=text)


def _unknown_key(key: str, cause: _Cause, options: Iterable[str]) -> str:
    if cause.classes:
        kind, key = resolve_name(cause.classes[-1]), key.partition(".")[0]
        names = list(inspect.signature(kind).parameters)
        hint = guess(key, [*names, "class_path", "init_args"])
        return f"{kind.__name__} has no argument {key}. {hint}It takes {', '.join(names) or 'none'}."
    if key.lower().endswith((".yaml", ".yml", ".json")) or key in shipped_configs():
        return f"A config needs its option. Write --config {key}."
    known = set(options)
    section = key.partition(".")[0]
    if not any(option.partition(".")[0] == section for option in known):
        key = section
    hint = guess(key, known | {option.partition(".")[0] for option in known})
    return f"There is no setting {key}. {hint}--help lists them all."


def _unknown_class(name: str, module: str | None) -> str:
    modules = [module] if module else ["lightning_admm", "lightning_admm.zoo", "lightning.pytorch.callbacks"]
    hint = guess(name, {known for module in modules for known in dir(resolve_name(module))} - {name})
    if module:
        return f"{module} has no class {name}. {hint}Correct the class_path."
    return (
        f"No class {name} fits here. {hint}Name a class of your own with its module, as in my_module.{name}."
    )


@contextmanager
def blaming_settings(kind: type) -> Iterator[None]:
    """Treat a refusal by one of Lightning's or PyTorch's constructors as the user's mistake."""
    try:
        yield
    except (ImportError, MisconfigurationException, TypeError, ValueError) as error:
        if kind.__module__.partition(".")[0] not in _FRAMEWORKS:
            raise
        raise SetupError(f"{kind.__name__} refuses its settings: {error}") from error


@contextmanager
def lightning_refusals() -> Iterator[None]:
    """Treat what Lightning refuses during a run as the user's mistake."""
    try:
        yield
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        if is_refusal(error) and not isinstance(error, SetupError):
            raise SetupError(str(error).strip()) from error
        callers = (frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__))
        if str(error).startswith("Error(s) in loading state_dict") and "restore_model" in callers:
            first = textwrap.shorten(str(error).splitlines()[1], 300)
            raise SetupError(
                f"The checkpoint does not fit this model: {first} Use the config.yaml of its run."
            ) from error
        raise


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
