"""Finding a config and those it extends, and turning their bytes into settings."""

import json
import re
from io import BytesIO, StringIO, TextIOWrapper
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.resolver import VersionedResolver

from lightning_admm.cli import guess
from lightning_admm.errors import SetupError
from lightning_admm.storage.paths import Location, StoreError, Url, locate, within

EXTENDS = "extends"

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the folder inside the package; a clone has it beside the package.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
# YAML takes a no-break space for a letter, so in an indentation or after a colon it changes the meaning.
_NO_BREAK_SPACE = re.compile(r"^(?:[^#\n]*[:-])? *\u00a0", re.MULTILINE)


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name.

    A file whose name starts with `_` is only there to be extended, and `sweeps/` is for W&B to read.
    """
    paths = sorted(_SHIPPED.rglob("[!_]*.yaml"))
    names = {path.relative_to(_SHIPPED).with_suffix("").as_posix(): path for path in paths}
    return {name: path for name, path in names.items() if not name.startswith("sweeps/")}


def find_config(name: str, folder: Location = Path()) -> Location:
    """The file of that name in `folder`, or else the shipped config."""
    path = within(folder, name)
    if path.is_file():
        return path
    if isinstance(locate(name), Url):
        raise SetupError(f"The config {name} does not exist. Check the URL.")
    shipped = shipped_configs()
    if name in shipped:
        return shipped[name]
    raise SetupError(
        f"The config {name} is no file in {folder.resolve()} and no shipped config. "
        f"{guess(name, shipped)}Give the path of a YAML file, or one of: {', '.join(shipped)}."
    )


def with_bases(path: Location, descendants: tuple[Location, ...] = ()) -> list[Location]:
    """The configs that `path` extends and then `path` itself, each once, in the order they apply."""
    if path.resolve() in descendants:
        raise SetupError(f"The config {path} extends itself, directly or through others. Remove the cycle.")
    names = read_config(path).get(EXTENDS) or []
    names = names if isinstance(names, list) else [names]
    chain: dict[Location, Location] = {}
    for name in names:
        for base in with_bases(find_config(str(name), path.parent), (*descendants, path.resolve())):
            chain.setdefault(base.resolve(), base)
    return [*chain.values(), path]


class _Resolver(VersionedResolver):
    """Reads `yes`, `no`, `on` and `off` as booleans, as jsonargparse does in an option."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        is_boolean = str(value).lower() in ("yes", "no", "on", "off")
        return super().resolve(kind, "true" if is_boolean else value, implicit)


def read_config(path: Location) -> dict[str, Any]:
    """The settings in a YAML or JSON file."""
    return parse_config(read_text(path), str(path))


def parse_config(text: str, source: str) -> dict[str, Any]:
    """The settings in YAML 1.2 or JSON text. Messages call it `source`."""
    if found := _NO_BREAK_SPACE.search(text):
        line = text.count("\n", 0, found.end()) + 1
        raise SetupError(f"{source}, line {line}, holds a no-break space. Replace each with a plain space.")
    loader, stream = YAML(typ="safe", pure=True), StringIO(text)
    loader.Resolver, stream.name = _Resolver, source
    try:
        settings = loader.load(stream)
    except (YAMLError, ValueError) as error:
        raise SetupError(
            f"{source} is not valid YAML: {str(error).strip()}\n"
            'Correct it. Indent with spaces, and put a pattern that starts with * in quotes, as in "*".'
        ) from error
    if not isinstance(settings, dict):
        raise SetupError(f"{source} holds no settings. Write them as `key: value` lines.")
    return settings


def read_text(path: Location) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with plain line endings."""
    try:
        content = path.read_bytes()
        return TextIOWrapper(BytesIO(content), json.detect_encoding(content)).read()
    except StoreError:
        raise
    except OSError as error:
        raise SetupError(f"{path} cannot be read ({error}). Check its path and permissions.") from error
    except UnicodeError as error:
        raise SetupError(f"{path} cannot be read as text ({error}). Save it as UTF-8.") from error
