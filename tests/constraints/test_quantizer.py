"""A user's grid is one short class, which training, `compress`, the budget and the packer all take."""

import copy

import pytest
import torch
from torch import nn

from lightning_admm import (
    ADMM,
    ByteBudget,
    Compression,
    Int,
    Joint,
    NofM,
    PackedExport,
    Uniform,
    compress,
    load_into,
    load_packed,
    save_packed,
)
from lightning_admm.core.provenance import matching_codes
from lightning_admm.errors import SetupError
from lightning_admm.storage import inspect_packed
from lightning_admm.training.auto.straight_through import near_dense
from tests import toys
from tests.grids import TABLE, UNEVEN, Blocks, Fifths, Shifted, Table, WideZero


def by_a_plain_loop(coded):
    named = {name: value.flatten().tolist() for name, value in coded.parameters.items()}
    weights, groups = [], len(named["scales"])
    for index, code in enumerate(coded.codes.flatten().tolist()):
        group = index // coded.group

        def product(name, group=group):
            blocks = named.get(f"block_{name}", [1])
            return named.get(name, [0] * groups)[group] * blocks[group * len(blocks) // groups]

        value = named["table"][int(code)] if "table" in named else code
        is_kept = named["mask"][index] if "mask" in named else True
        weights.append((product("scales") * value - product("offsets")) * is_kept)
    return torch.tensor(weights).view(coded.codes.shape)


@pytest.mark.parametrize("constraint", [*UNEVEN, Joint(NofM(), Table(16))], ids=str)
def test_the_codes_and_parameters_make_the_projection(constraint):
    [coded] = constraint.quantize_all([z := torch.randn(6, 32)])
    assert coded.grid == repr(constraint.grid_part)
    assert torch.equal(coded.dequantize(), constraint.project(z))
    torch.testing.assert_close(coded.dequantize(), by_a_plain_loop(coded))


def changed(method, change):
    def own(self, *arguments):
        return change(getattr(Table, method)(self, *arguments))

    return type("Own", (Table,), {method: own})(16)


MISTAKES = {
    r"scales have the shape \[16\]": changed("fit", lambda p: p | {"scales": p["scales"][:, 0]}),
    r"scales have the shape \[8, 1\]": changed("refine", lambda p: p | {"scales": p["scales"][::2]}),
    "no weight depends on its parameter 'offset'": changed("fit", lambda p: p | {"offset": p["scales"]}),
    "codes run from -8 to 7": changed("encode", lambda codes: codes - 8),
    r"encode gives the shape \[16, 16\]": changed("encode", lambda codes: codes.view(-1, 16)),
    "level_count is 8": type("Own", (Table,), {"level_count": 8})(16),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_in_a_grid_is_named_before_any_work(cause):
    with pytest.raises(SetupError, match=rf"Own\(scale=16\) cannot quantize weight: .*{cause}"):
        Compression(model := nn.Linear(32, 8), torch.optim.SGD(model.parameters()), MISTAKES[cause], steps=9)


def test_scales_may_be_floats_of_eight_bits():
    grid = changed("fit", lambda p: p | {"scales": p["scales"].to(torch.float8_e4m3fn)})
    compress(model := nn.Linear(32, 8, bias=False), [torch.randn(64, 32)], grid)
    assert save_packed(model, "net.safetensors").tensors[0].stored_bytes == 128 + 16 + 64
    assert torch.equal(load_packed("net.safetensors")["weight"], model.weight)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    ("constraint", "bits"),
    [
        (Table(32), 4 + 16 / 32),
        (Blocks(), 3 + 8 / 8 + 32 / 16),
        (Joint(NofM(), Table(32)), 2 + 2.6 / 4 + 0.5),
    ],
    ids=str,
)
def test_compress_beats_rounding_and_the_file_has_the_grid_s_width(constraint, bits, dtype):
    model, x = (
        nn.Linear(128, 64, bias=False).to(dtype),
        (torch.randn(256, 32) @ torch.randn(32, 128)).to(dtype),
    )
    dense, rounded = model(x), x @ constraint.project(model.weight.detach()).T
    compress(model, [x], constraint)
    assert (model(x) - dense).norm() < 0.8 * (rounded - dense).norm()
    [row] = save_packed(model, "net.safetensors").tensors
    assert 8 * row.stored_bytes / row.numel <= bits + 0.07  # the table takes that much
    assert torch.equal(load_packed("net.safetensors")["weight"], model.weight)


@pytest.mark.parametrize("method", ["auto", "dense", "textbook"])
@pytest.mark.parametrize("constraint", [*UNEVEN, Joint(NofM(), Table(16))], ids=str)
def test_training_ends_on_the_grid_and_resumes_exactly(constraint, method):
    def fit(**options):
        saver = toys.L.pytorch.callbacks.ModelCheckpoint(".", "{epoch}", save_top_k=-1)
        callbacks = toys.METHODS[method](constraint), PackedExport(), saver
        toys.fit(module := toys.Plain(), *callbacks, data=toys.loaders(320), max_epochs=4, **options)
        return module

    module = fit()
    known = matching_codes(module)
    for weight in toys.weights(module):
        torch.testing.assert_close(by_a_plain_loop(known[weight][1]), weight)
    assert toys.scores(module)[0] > 0.6
    rows = [row for row in inspect_packed("model.safetensors").tensors if len(row.shape) > 1]
    assert all(row.encoding.endswith(("3-bit", "4-bit")) for row in rows)
    toys.assert_same_state(fit(ckpt_path="epoch=1.ckpt").state_dict(), module.state_dict())


def test_weights_that_have_their_codes_are_not_fitted_again():
    compress(module := toys.pretrained(), [x for x, _ in toys.first_batches(2)], Table(16))
    save_packed(module, "before.safetensors")
    before, module = copy.deepcopy(module.state_dict()), load_into(toys.Net(lr=0.0), "before.safetensors")
    toys.fit(module, ADMM(Table(16)), max_steps=2)
    toys.assert_same_state(module.state_dict(), before)


@pytest.mark.parametrize("grid", [*UNEVEN, Int(8, symmetric=False)], ids=str)
def test_a_byte_budget_leaves_room_for_the_other_layers_grid(grid):
    model = nn.Sequential(nn.Linear(32, 48), nn.Linear(48, 64))
    compress(model, [torch.randn(64, 32)], {"0.*": grid, "*": ByteBudget(4500)})
    assert 3800 < save_packed(model, "net.safetensors").file_bytes <= 4500


def test_latent_weights_start_within_the_nearer_edge_of_their_cell():
    y = torch.stack([TABLE[1:-1], TABLE[1:-1]])
    parameters = {"scales": torch.ones(2, 1), "table": TABLE}
    radius = torch.minimum(TABLE.diff()[1:], TABLE.diff()[:-1]) / 2
    latent = near_dense(Table(), y, parameters, y + torch.tensor([[-0.5], [0.01]]))
    torch.testing.assert_close(latent, torch.stack([y[0] - 0.9 * radius, y[1] + 0.01]), atol=1e-3, rtol=0)


def units(weight):
    return set((weight / weight.abs().amax(1, keepdim=True)).round(decimals=4).flatten().tolist())


RELEASED = {
    "new": (Fifths(), lambda weight: units(weight) == {-1, -0.5, 0, 0.5, 1}),
    "own rounding": (WideZero(), lambda weight: units(weight) == {-1, 0, 1}),
    "own decoding": (Shifted(), lambda weight: units(weight - 0.0625) == {-1, 1}),
}


@pytest.mark.parametrize("door", ["compress", "auto", "textbook"])
@pytest.mark.parametrize("case", RELEASED)
def test_a_subclass_of_the_released_grid_is_honoured_by_every_method(case, door):
    (grid, is_on_it), module = RELEASED[case], toys.pretrained()
    if door == "compress":
        compress(module, [x for x, _ in toys.first_batches(2)], grid)
    else:
        toys.fit(module, toys.METHODS[door](grid))
    assert is_on_it(module.net[0].weight.detach())


def test_rounding_in_place_follows_a_subclass_s_own_rounding():
    class Mixin:
        def nearest_codes(self, units):
            return torch.ones_like(units)

    for parent in (Uniform, Int):
        assert type("Own", (Mixin, parent), {})(4).round_units_(torch.randn(9)).equal(torch.ones(9))
    assert WideZero().round_units_(torch.tensor([0.6, -0.8])).tolist() == [0, -1]
