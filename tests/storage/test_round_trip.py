import copy
import subprocess
import sys

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from torch import nn

from benchmarks.fuzz_reader import fingerprint
from lightning_admm.errors import PackedFileError
from lightning_admm.storage import inspect_packed, load_packed, measure, save_packed
from lightning_admm.storage.elements import MANIFEST_NAMES


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.norm, self.head = nn.Embedding(40, 16), nn.BatchNorm1d(16), nn.Linear(16, 40)
        self.embedding.weight.data.sign_()
        self.head.weight = self.embedding.weight
        self.notes = None

    def get_extra_state(self):
        return self.notes

    def set_extra_state(self, state):
        self.notes = state


@pytest.mark.filterwarnings("ignore:ComplexHalf")
@pytest.mark.parametrize("dtype", MANIFEST_NAMES, ids=str)
def test_every_dtype_and_odd_shape(round_trip, dtype):
    for shape in [(), (0,), (3, 0, 2), (1,), (700,), (1, 700), (700, 1), (5, 4, 3, 2, 6)]:
        for values in (torch.rand(shape) * 100, torch.randint(3, shape).float(), torch.zeros(shape)):
            round_trip(values.to(dtype))


@settings(max_examples=50, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_any_few_values_come_back_bit_for_bit(round_trip, data):
    dtype = data.draw(st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64]))
    info = torch.finfo(dtype)
    extremes = st.sampled_from([0.0, -0.0, 1.0, -3.0, torch.inf, info.max, info.tiny, info.tiny * info.eps])
    levels = data.draw(st.lists(extremes | st.floats(allow_nan=False, width=32), min_size=1, max_size=5))
    shape = data.draw(st.lists(st.integers(1, 12), min_size=2, max_size=4))
    torch.manual_seed(data.draw(st.integers(0, 99)))
    tensor = torch.tensor(levels, dtype=dtype)[torch.randint(len(levels), shape)]
    round_trip(tensor)
    round_trip(tensor * (torch.rand(shape[0], *[1] * (len(shape) - 1)) + 0.5).to(dtype))


def test_tensors_of_several_chunks(round_trip):
    assert round_trip(torch.randint(-2, 3, (700_001,)) * 0.1 + 0.0).encoding == "3-bit"
    assert round_trip((2 * torch.randint(8, (900, 701)) - 7) * torch.rand(900, 1)).encoding == "3-bit"


def test_a_model_loads_strictly_with_its_order_ties_and_extra_state(path):
    model, fresh = Tied(), Tied()
    model.notes = {"classes": ["a", "b"], "cut": 0.5}
    report = save_packed(model, path)
    state = load_packed(path)
    fresh.load_state_dict(state)
    assert fingerprint(state) == fingerprint(fresh.state_dict()) == fingerprint(model.state_dict())
    assert state["head.weight"] is state["embedding.weight"]
    assert report == measure(model) == inspect_packed(path)
    assert (report.tensors[0].name, report.tensors[0].aliases) == ("embedding.weight", ("head.weight",))
    assert report.dense_bytes == sum(tensor.nbytes for tensor in (*model.parameters(), *model.buffers()))
    assert report.header_bytes == 8 + int.from_bytes(path.read_bytes()[:8], "little")


def test_unconstrained_tensors_are_plain_safetensors(path):
    model = Tied()
    save_packed(model, path)
    with safe_open(path, "pt") as file:
        assert list(file.metadata()) == ["lightning_admm"]
        assert torch.equal(file.get_tensor("head.bias"), model.head.bias)


def test_equal_models_give_equal_files(tmp_path):
    model = Tied()
    compiled = {
        f"_orig_mod.{key}".replace("norm.", "norm._orig_mod."): v for key, v in model.state_dict().items()
    }
    torch.save(model.state_dict(), tmp_path / "checkpoint")
    sources = [model, copy.deepcopy(model), compiled, torch.load(tmp_path / "checkpoint")]
    for number, source in enumerate(sources):
        save_packed(source, tmp_path / str(number))
    save_packed(load_packed(tmp_path / "0"), tmp_path / "4")
    assert len({(tmp_path / str(number)).read_bytes() for number in range(5)}) == 1


def test_views_of_one_storage_are_separate_tensors(path):
    base, phases = torch.randn(20, 20), torch.randn(4, dtype=torch.complex64)
    state = {
        "all": base,
        "t": base.T,
        "top": base[:5],
        "row": base[3],
        "column": base[:, 1],
        "one": base[:1, 2],
    }
    state |= {"wide": base[0].expand(30, 20), "phases": phases, "conjugate": phases.conj()}
    assert not any(row.aliases for row in save_packed(state, path).tensors)
    torch.testing.assert_close(load_packed(path), state, rtol=0, atol=0)


def test_any_name_can_be_stored(path):
    state = {name: torch.randn(3) for name in ("__packed__", "__metadata__", "", "é\n", "\ud800", "0" * 64)}
    save_packed(state, path)
    assert fingerprint(load_packed(path)) == fingerprint(state)


def test_a_module_that_insists_on_its_version_loads(path):
    class Versioned(nn.Sequential):
        _version = 3

        def _load_from_state_dict(self, state, prefix, metadata, *rest):
            assert metadata["version"] == 3
            super()._load_from_state_dict(state, prefix, metadata, *rest)

    model = nn.Sequential(Versioned(nn.Linear(2, 2)))
    save_packed(model, path)
    model.load_state_dict(load_packed(path))


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (torch.tensor([1.0, torch.nan]), "NaN"),
        (torch.tensor([complex(0, torch.nan)]), "NaN"),
        (torch.tensor([torch.nan]).to(torch.float8_e4m3fn), "NaN"),
        (torch.empty(2, device="meta"), "no values"),
        (nn.UninitializedParameter(), "no values"),
        (torch.eye(2).to_sparse(), "to_dense"),
        (object(), "plain JSON"),
        ((1, 2), "plain JSON"),
        ({1: 2}, "plain JSON"),
        ({"inner": torch.ones(2)}, "plain JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_what_cannot_be_stored_is_named_and_the_old_file_stays(path, value, cause):
    path.write_bytes(b"old")
    with pytest.raises(PackedFileError, match=f"'layer.odd'.*{cause}"):
        save_packed({"layer.fine": torch.ones(2), "layer.odd": value}, path)
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        ({"epoch": 3, "state_dict": {"w": torch.ones(2)}}, "Give its 'state_dict'"),
        ({"w": torch.ones(2), "_orig_mod.w": torch.ones(2)}, "Remove one"),
        ({0: torch.ones(2)}, "Use strings"),
        ("model.ckpt", "Give an nn.Module"),
    ],
)
def test_what_is_no_state_dict_is_refused(model, remedy):
    with pytest.raises(PackedFileError, match=remedy):
        measure(model)


def test_reading_does_not_import_lightning(path):
    save_packed(Tied(), path)
    code = "import sys; from lightning_admm.storage import load_packed; load_packed(sys.argv[1])"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'lightning' not in sys.modules", path], check=True)
