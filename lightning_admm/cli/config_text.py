"""The one place that turns a config file's bytes into settings."""

import codecs
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import yaml

from lightning_admm.errors import SetupError

# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Text copied from a web page has no-break spaces in its indentation, and after colons and dashes.
_PASTED_SPACES = re.compile(r"(?:^|(?<=[:\r-]))[ \u00a0]+", re.MULTILINE)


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


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a YAML or JSON file."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise SetupError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from error
    return parse_config(_decode(content, path), str(path))


def parse_config(text: str, source: str) -> dict[str, Any]:
    """The settings in YAML or JSON text. Messages call it `source`."""
    try:
        settings = yaml.load(_PASTED_SPACES.sub(lambda match: " " * len(match[0]), text), _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise SetupError(
            f"{source}, line {line}, is not valid YAML: {error.problem}. {_remedy(error)}"
        ) from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise SetupError(
            f"{source}, line {line}, holds a control character. Save it as plain UTF-8."
        ) from error
    if not isinstance(settings, dict):
        raise SetupError(f"{source} holds no settings. Write them as `key: value` lines.")
    return settings


def _decode(content: bytes, path: Path) -> str:
    encoding = _encoding(content)
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding).count("\n") + 1
        raise SetupError(
            f"{path}, line {line}, is not {encoding.upper()}, and the file does not say which encoding "
            "it has. Save it as UTF-8."
        ) from error


def _encoding(content: bytes) -> str:
    """The encoding by the byte-order mark, or by the zero bytes of the first character, as YAML defines."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if content[:1] == b"\0":
        return "utf-32-be" if content[1:2] == b"\0" else "utf-16-be"
    if content[1:2] == b"\0":
        return "utf-32-le" if content[2:4] == b"\0\0" else "utf-16-le"
    return "utf-8"


def _remedy(error: yaml.MarkedYAMLError) -> str:
    if "'\\t'" in str(error.problem):
        return "Use spaces instead of tabs."
    if "'`'" in str(error.problem):
        return "Remove the ``` lines of Markdown."
    if "alias" in f"{error.context} {error.problem}":
        return 'Put a pattern that starts with * in quotes, as in "*".'
    return "Correct that line or the one before it."
