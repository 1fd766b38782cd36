"""Constraints as people write them in a config: `Uniform(4)`, `None`, or a misspelt name."""

import ast
import difflib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import lightning_admm
from lightning_admm.cli.config_text import parse_config
from lightning_admm.constraints import Constraint
from lightning_admm.errors import SetupError

_CALL = re.compile(r"\s*[A-Z]\w*\s*(\(.*)?", re.DOTALL)


def spell_out_constraints(settings: dict[str, Any]) -> None:
    """Rewrite the callbacks' constraints in the `class_path` form, in place."""
    trainer = settings.get("trainer")
    specs = [settings.get("admm")]
    for key in ("callbacks", "callbacks+") if isinstance(trainer, dict) else ():
        listed = trainer.get(key)  # type: ignore[union-attr]
        specs += [s for s in (listed if isinstance(listed, list) else [listed]) if _is_ours(s)]
    for spec in specs:
        arguments = spec.get("init_args", spec) if isinstance(spec, dict) else None
        if isinstance(arguments, dict) and "constraints" in arguments:
            arguments["constraints"] = _spelt_out(arguments["constraints"])


def _is_ours(spec: object) -> bool:
    name = str(spec.get("class_path")) if isinstance(spec, dict) else "."
    return "." not in name or name.startswith("lightning_admm.")


def _spelt_out(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = parse_config(value, "The mapping of constraints")
    if isinstance(value, dict) and not value.keys() & {"class_path", "init_args"}:
        return {pattern: _one(rule, f" for the pattern {pattern!r}") for pattern, rule in value.items()}
    return _one(value, "")


def _one(value: Any, where: str) -> Any:
    if not isinstance(value, str) or not _CALL.fullmatch(value):
        return value
    try:
        return _of_node(ast.parse(value.strip(), mode="eval").body, where)
    except (SyntaxError, TypeError, ValueError) as error:
        if isinstance(error, SetupError):
            raise
        cause = f" ({error})" if isinstance(error, TypeError) else ""
        raise SetupError(
            f"The constraint {value}{where} cannot be read{cause}. Write it as in Uniform(4) or "
            "\"Binary(scale='tensor')\", in quotes if it holds a comma."
        ) from error


def _of_node(node: ast.expr, where: str) -> Any:
    """The settings for a literal, a constraint's name, or a call of one. Nothing is evaluated."""
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name):
        return ast.literal_eval(node)
    name, known = call.func.id, {kind.__name__: kind for kind in _kinds(Constraint)}
    if name not in known:
        guess = "".join(f"Did you mean {close}? " for close in difflib.get_close_matches(name, known, n=1))
        raise SetupError(
            f"There is no constraint {name}{where}. {guess}Choose one of {', '.join(sorted(known))}, or "
            "null to leave the weights dense. Name a class of your own with its module."
        )
    kind = known[name]
    given = inspect.signature(kind).bind_partial(
        *(_of_node(argument, where) for argument in call.args),
        **{str(keyword.arg): _of_node(keyword.value, where) for keyword in call.keywords},
    )
    public = "lightning_admm" if kind.__module__.startswith("lightning_admm.") else kind.__module__
    return {"class_path": f"{public}.{name}"} | ({"init_args": given.arguments} if given.arguments else {})


def _kinds(base: Any) -> Iterator[type]:
    """The constraints that can be named: the library's public ones, and the user's that are imported."""
    for kind in base.__subclasses__():
        is_own = not kind.__module__.startswith("lightning_admm.") and "<locals>" not in kind.__qualname__
        if not inspect.isabstract(kind) and (is_own or kind.__name__ in lightning_admm.__all__):
            yield kind
        yield from _kinds(kind)
