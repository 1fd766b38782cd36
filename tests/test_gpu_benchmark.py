"""The command of docs/support.md, at the size that it has on a CPU."""

import subprocess
from unittest import mock

import pytest

from benchmarks import gpu


def test_it_times_each_way_and_fails_if_the_device_tests_do(monkeypatch, capsys):
    pytest_run = mock.Mock(return_value=subprocess.CompletedProcess([], 1))
    monkeypatch.setattr(gpu, "subprocess", mock.Mock(run=pytest_run))
    assert gpu.main(["--device=cpu"]) == 1
    lines = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines())
    rows = {name: figures for name, *figures in lines}
    assert all(float(rows[name][0]) > 0 for name in gpu.RUNS)
    errors = [
        float(rows[name][1].rstrip("%")) for name in ("Plain forward passes", "Plain rounding", "compress")
    ]
    assert errors[0] == pytest.approx(0)
    assert 0 < errors[2] < 2 * errors[1]
    (command,), options = pytest_run.call_args
    assert "--device=cpu" in command
    assert (options["cwd"] / command[-1]).exists()
