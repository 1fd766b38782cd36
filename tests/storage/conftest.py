import pytest
import torch

from benchmarks.fuzz_reader import fingerprint
from lightning_admm.storage import load_packed, save_packed


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.fixture
def round_trip(path):
    """Save one tensor, check that every bit comes back, and return its row of the report."""

    def run(tensor):
        report = save_packed({"values": tensor}, path)
        assert fingerprint(load_packed(path)) == fingerprint({"values": tensor.contiguous()})
        assert report.file_bytes == path.stat().st_size
        assert report.tensors[0].stored_bytes <= tensor.nbytes
        return report.tensors[0]

    return run
