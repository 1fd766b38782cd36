"""Tensors come back from disk as they went, and the disk is left as it was."""

import os
import random
import tempfile
from pathlib import Path

import pytest
import torch

from lightning_admm import Binary, compress
from lightning_admm.errors import SetupError
from lightning_admm.oneshot.capture.scratch import Scratch
from lightning_admm.oneshot.capture.spool import Spool
from tests.oneshot.nets import Wired

VIEWS = {
    "padded rows": lambda x: x[:, :5],
    "transposed": lambda x: x.T[1:],
    "expanded": lambda x: x[2].expand(3, -1),
    "overlapping": lambda x: x.unfold(1, 3, 1),
    "one number": lambda x: x[1, 1],
    "empty": lambda x: x[:0],
    "bool": lambda x: (x > 0)[:, 1:],
    "conjugate": lambda x: (x + 1j).conj(),
}


@pytest.mark.parametrize("kind", VIEWS)
def test_a_view_comes_back_with_its_strides_if_asked(kind):
    view = VIEWS[kind](torch.randn(4, 8))
    with Scratch() as scratch:
        compact, same = (scratch.store(view, same_strides=own).load() for own in (False, True))
    torch.testing.assert_close([compact, same], [view, view], rtol=0, atol=0)
    assert same.stride() == view.stride()


@pytest.mark.skipif(os.name != "posix", reason="Windows lists the file, and deletes it when the process ends")
def test_nothing_has_a_name_that_a_killed_process_could_leave(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    seen = []
    model = Wired(lambda m, x: seen.extend(Path().glob("lightning-admm-*")) or m.c(m.b(m.a(x))))
    compress(model, [torch.randn(16, 12)], Binary())
    assert not seen


def test_space_is_used_again_but_never_under_a_tensor_that_was_read():
    spool, choose, stored, read = Spool(), random.Random(0), [], []
    for number in range(200):
        data = torch.full((choose.choice([0, 5, 4097, 70_000]),), number, dtype=torch.uint8)
        stored.append((spool.write(data), data))
        if len(stored) > 5:
            extent, data = stored.pop(choose.randrange(5))
            spool.read(extent).zero_()
            read = [*read[-2:], (spool.read(extent), data)]
            assert all(torch.equal(*pair) for pair in read)
        assert stored[-1][0].start < 12 * 70_000
    spool.close()
    assert all(torch.equal(*pair) for pair in read)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="It counts the open files of Linux")
def test_many_loaded_tensors_hold_few_files_open():
    before = len(list(Path("/proc/self/fd").iterdir()))
    with Scratch() as scratch:
        stored = scratch.store(x := torch.randn(1 << 14))
        copies = [stored.load() for _ in range(200)]
        assert len(list(Path("/proc/self/fd").iterdir())) < before + 100
    assert all(torch.equal(copy, x) for copy in copies)


def test_a_folder_that_cannot_be_written_is_named(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "missing")
    with pytest.raises(SetupError, match=r"Cannot write to missing.*set TMPDIR"), Scratch():
        pass
