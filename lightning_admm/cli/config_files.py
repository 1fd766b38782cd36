"""Finding a config and those it extends, and turning their bytes into settings."""

import json
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import yaml

from lightning_admm.cli import guess
from lightning_admm.errors import SetupError
from lightning_admm.storage.paths import Location, StoreError, Url, local_copy, locate, within

EXTENDS = "extends"

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the folder inside the package; a clone has it beside the package.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
# Text copied from a web page has no-break spaces in its indentation, and after colons and dashes.
_PASTED_SPACES = re.compile(r"(?:^|(?<=[:\r-]))[ \u00a0]+", re.MULTILINE)
_REMEDIES = {
    "'\\t'": "Use spaces instead of tabs.",
    "'`'": "Remove the ``` lines of Markdown.",
    "alias": 'Put a pattern that starts with * in quotes, as in "*".',
}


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


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` and `010` as the numbers people mean, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        return int(node.value) if node.value.lstrip("+-").isdigit() else self.construct_yaml_int(node)


_Loader.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"[-+]?\d+$"), list("-+0"))
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), list("-+.0123456789")
)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def read_config(path: Location) -> dict[str, Any]:
    """The settings in a YAML or JSON file."""
    try:
        with local_copy(path) as file:
            content = file.read_bytes()
    except StoreError:
        raise
    except OSError as error:
        raise SetupError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from error
    return parse_config(decode_text(content, path), str(path))


def parse_config(text: str, source: str) -> dict[str, Any]:
    """The settings in YAML or JSON text. Messages call it `source`."""
    try:
        settings = yaml.load(_PASTED_SPACES.sub(lambda match: " " * len(match[0]), text), _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        fitting = (remedy for sign, remedy in _REMEDIES.items() if sign in f"{error.context} {error.problem}")
        remedy = next(fitting, "Correct that line or the one before it.")
        raise SetupError(f"{source}, line {line}, is not valid YAML: {error.problem}. {remedy}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise SetupError(
            f"{source}, line {line}, holds a control character. Save it as plain UTF-8."
        ) from error
    if not isinstance(settings, dict):
        raise SetupError(f"{source} holds no settings. Write them as `key: value` lines.")
    return settings


def decode_text(content: bytes, path: Location) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32."""
    # YAML tells the encoding as JSON does: by the byte-order mark, or by the first character's zero bytes.
    encoding = json.detect_encoding(content).removesuffix("-sig")
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding).count("\n") + 1
        raise SetupError(
            f"{path}, line {line}, is not {encoding.upper()}, and the file does not say which encoding "
            "it has. Save it as UTF-8."
        ) from error
