"""Finding a config by path or by name, and the configs it extends."""

import difflib
from pathlib import Path

from lightning_admm.cli.config_text import read_config
from lightning_admm.errors import SetupError

EXTENDS = "extends"

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the folder inside the package; a clone has it beside the package.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name.

    A file whose name starts with `_` is only there to be extended, and `sweeps/` is for W&B to read.
    """
    paths = sorted(_SHIPPED.rglob("[!_]*.yaml"))
    names = {path.relative_to(_SHIPPED).with_suffix("").as_posix(): path for path in paths}
    return {name: path for name, path in names.items() if not name.startswith("sweeps/")}


def find_config(name: str, folder: Path = Path()) -> Path:
    """The file of that name in `folder`, or else the shipped config."""
    path = folder / Path(name).expanduser()
    if path.is_file():
        return path
    shipped = shipped_configs()
    if name in shipped:
        return shipped[name]
    close = difflib.get_close_matches(name, shipped, n=1)
    raise SetupError(
        f"The config {name} is no file in {folder.resolve()} and no shipped config. "
        f"{f'Did you mean {close[0]}? ' if close else ''}"
        f"Give the path of a YAML file, or one of: {', '.join(shipped)}."
    )


def with_bases(path: Path, descendants: tuple[Path, ...] = ()) -> list[Path]:
    """The configs that `path` extends and then `path` itself, each once, in the order they apply."""
    if path.resolve() in descendants:
        raise SetupError(f"The config {path} extends itself, directly or through others. Remove the cycle.")
    names = read_config(path).get(EXTENDS) or []
    names = names if isinstance(names, list) else [names]
    chain: dict[Path, Path] = {}
    for name in names:
        for base in with_bases(find_config(str(name), path.parent), (*descendants, path.resolve())):
            chain.setdefault(base.resolve(), base)
    return [*chain.values(), path]
