import os
from contextlib import chdir, redirect_stdout
from io import StringIO
from types import SimpleNamespace
from unittest import mock

import pytest

from lightning_admm.cli import main
from tests.cli.lines import SHORT


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        try:
            result = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            result = stop.code
        out, err = capsys.readouterr()
        assert result == status, err
        return SimpleNamespace(out=out, err=err)

    with mock.patch.dict(os.environ):
        yield run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A finished small run: its folder, its files and what it printed."""
    root = tmp_path_factory.mktemp("trained")
    with chdir(root), mock.patch.dict(os.environ), redirect_stdout(StringIO()) as out:
        assert main(["fit", "--config", "digits-binary", *SHORT.split()]) == 0
    folder = root / "runs" / "digits-binary-1"
    return SimpleNamespace(
        folder=folder,
        out=out.getvalue(),
        config=folder / "config.yaml",
        packed=folder / "model.safetensors",
        checkpoint=next(folder.glob("checkpoints/*.ckpt")),
    )
