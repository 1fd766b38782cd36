"""Masked positions do not count: padded batches give what the same batches give without padding."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import pad

from lightning_admm import ByteBudget, NofM, Sparse, compress
from lightning_admm.errors import ADMMWarning
from tests.oneshot.families import tiny

pytestmark = pytest.mark.filterwarnings("ignore::lightning_admm.errors.ADMMWarning")


def tokens(batch=8, length=12):
    return torch.randint(3, 64, (batch, length))


def padded(ids, sides, prefix=""):
    mask = pad(torch.ones_like(ids), sides)
    return {f"{prefix}input_ids": pad(ids, sides, value=1), f"{prefix}attention_mask": mask}


def rows(model, batch, constraints=None):
    report = compress(model, [batch], constraints or NofM(2, 4), progress=False)
    return {row.name: row.rows for row in report if row.rows}


def assert_alike(model, plain, masked, constraints):
    first, second = (compress(copy.deepcopy(model), b, constraints, progress=False) for b in (plain, masked))
    assert [(r.name, r.rows, r.constraint) for r in second] == [(r.name, r.rows, r.constraint) for r in first]
    assert [r.error or 0 for r in second] == pytest.approx([r.error or 0 for r in first], rel=0.01)
    assert any(row.error for row in first)


@pytest.mark.parametrize(
    ("family", "sides", "options"),
    [
        ("llama", (20, 0), {}),
        ("bert", (0, 20), {}),
        ("roberta", (5, 5), {}),
        ("mixtral", (0, 20), {"experts_implementation": "eager"}),
        ("mixtral", (20, 0), {"experts_implementation": "grouped_mm"}),
        ("gpt_oss", (0, 20), {"experts_implementation": "batched_mm"}),
        ("llama4_text", (0, 20), {}),
    ],
    ids=str,
)
def test_padding_changes_neither_rows_nor_errors(family, sides, options):
    model, batches = tiny(family, **options), [tokens(), tokens()]
    layers = {"*layer*": NofM(2, 4)} | ({} if "bert" in family else {"lm_head.*": NofM(2, 4)})
    assert_alike(model, batches, [padded(ids, sides) for ids in batches], layers)


@pytest.mark.parametrize(("family", "constraint"), [("llama", ByteBudget(16_500)), ("bert", Sparse(0.4))])
def test_padding_does_not_move_a_shared_budget(family, constraint):
    model, ids = tiny(family), tokens()
    assert_alike(
        model, [ids], [padded(ids, (0, 20))], {"*mlp*" if family == "llama" else "*layer*": constraint}
    )


@pytest.mark.parametrize("kind", ["mask", "no mask", "labels"])
def test_each_side_of_cross_attention_has_its_own_mask_at_equal_lengths(kind):
    model, batch = tiny("t5"), padded(tokens(4, 5), (0, 7)) | padded(tokens(4, 9), (0, 3), "decoder_")
    if kind == "no mask":
        del batch["decoder_attention_mask"]
    if kind == "labels":
        model.config.decoder_start_token_id, batch["labels"] = 0, batch.pop("decoder_input_ids")
    found = rows(model, batch)
    assert len(found) == 17
    for name, count in found.items():
        is_source = name.startswith("encoder") or "EncDecAttention.k" in name or "EncDecAttention.v" in name
        assert count == (20 if is_source else 48 if kind == "no mask" else 36), name


@pytest.mark.parametrize("kind", ["boolean", "square", "added", "embedded"])
def test_every_spelling_of_a_mask_counts_the_same_rows(kind):
    model, ids = tiny("llama"), tokens(6, 6)
    real = torch.arange(6) < torch.tensor([6, 1, 4, 3, 5, 2])[:, None]
    square = real[:, None, None] & torch.ones(6, 6, dtype=torch.bool).tril()
    mask = {"square": square, "added": torch.where(square, 0, torch.finfo().min)}.get(kind, real)
    given = {"inputs_embeds": torch.randn(6, 6, 16)} if kind == "embedded" else {"input_ids": ids}
    assert set(rows(model, given | {"attention_mask": mask}).values()) == {21}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_padding_is_found_behind_attention_that_is_nearly_uniform(dtype):
    model = tiny("bert").to(dtype)
    model.encoder.layer[0].attention.self.query.weight.data *= 1e-4 if dtype == torch.float32 else 1e-2
    assert set(rows(model, padded(tokens(), (9, 0)), {"encoder.*": NofM(2, 4)}).values()) == {96}


def test_a_model_that_insists_on_its_padding_gets_a_warning():
    class Strict(nn.Linear):
        def forward(self, x, attention_mask):
            assert not x[~attention_mask].any()
            return super().forward(x)

    real = torch.arange(6) < torch.tensor([[6], [2]])
    with pytest.warns(ADMMWarning, match="cannot be told from its data"):
        rows(Strict(4, 4), (torch.randn(2, 6, 4) * real[..., None], real))


class Translator(nn.Module):
    """Makes its own masks, and has layers before and after those that get them."""

    def __init__(self, batch_first):
        super().__init__()
        self.source, self.target, self.head, self.pooled = (nn.Linear(8, 8) for _ in range(4))
        self.body = nn.Transformer(8, 2, 1, 1, 8, batch_first=batch_first)

    def forward(self, x, y):
        turn = (lambda z: z) if self.body.batch_first else (lambda z: z.transpose(0, 1))
        masks = {"src": ~x.any(-1), "memory": ~x.any(-1), "tgt": ~y.any(-1)}
        masks = {f"{name}_key_padding_mask": mask for name, mask in masks.items()}
        z = turn(self.body(self.source(turn(x)), self.target(turn(y)), **masks))
        return self.head(z.flatten(0, 1)), self.pooled(z.mean(1))


@pytest.mark.filterwarnings("ignore:.*nested.tensor")
@pytest.mark.parametrize("batch_first", [True, False])
def test_the_masks_of_torch_count_where_batch_and_length_are_equal(batch_first):
    lengths = torch.tensor([[5, 1, 2, 2, 3], [4, 5, 5, 2, 4]])
    x, y = torch.randn(2, 5, 5, 8) * (torch.arange(5) < lengths[..., None])[..., None]
    for name, count in rows(Translator(batch_first), (x, y)).items():
        is_source = name.startswith(("source", "body.encoder")) or "multihead_attn.in_proj" in name
        assert count == (5 if name == "pooled.weight" else 13 if is_source else 20), name


class Routed(nn.Module):
    """Attention, a convolution that lets the padding leak, and experts that are layers of their own."""

    class Experts(nn.Module):
        def __init__(self):
            super().__init__()
            self.each = nn.ModuleList(nn.Linear(8, 8) for _ in range(2))

        def forward(self, x):
            y, is_second = torch.zeros_like(x), x[..., 0] > x[..., 1]
            y[~is_second], y[is_second] = self.each[0](x[~is_second]), self.each[1](x[is_second])
            return y

    def __init__(self):
        super().__init__()
        self.attention, self.experts = nn.MultiheadAttention(8, 2, batch_first=True), self.Experts()
        self.convolution = nn.Conv1d(8, 8, 3, padding=1)

    def forward(self, x, hidden):
        x = x + self.attention(x, x, x, key_padding_mask=hidden)[0]
        return self.convolution(self.experts(x).mT)


def test_rows_that_are_gathered_or_convolved_leave_their_padding_out():
    hidden = torch.arange(12) >= torch.tensor([12, 3, 7, 9])[:, None]
    found = rows(Routed(), (torch.randn(4, 12, 8), hidden), {"attention.*": None, "*": NofM(2, 4)})
    assert (
        found["experts.each.0.weight"] + found["experts.each.1.weight"] == found["convolution.weight"] == 31
    )


@pytest.mark.parametrize("implementation", ["eager", "batched_mm"])
def test_padded_experts_compute_on_another_device(implementation, strict):
    model, batch = tiny("mixtral", experts_implementation=implementation), padded(tokens(), (0, 4))
    constraints = {"*.down_proj": NofM(2, 4), "*.o_proj.*": NofM(2, 4)}
    expected = rows(copy.deepcopy(model), batch, constraints)
    with strict:
        report = compress(model, [batch], constraints, device=strict.device, progress=False)
    assert {row.name: row.rows for row in report} == expected
