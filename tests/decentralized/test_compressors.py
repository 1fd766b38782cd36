import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_admm.decentralized import LowBit, RandomK, ScaledSign, TopK, wire
from lightning_admm.errors import SetupError

DTYPES = st.sampled_from([torch.float32, torch.float64])


def through(compressor, vectors, iteration=0):
    """Q(v), by way of real bytes, one message at a time."""
    messages = compressor.encode(vectors, iteration)
    assert messages.dtype == torch.uint8
    rows = [torch.tensor(list(bytes(row.tolist())), dtype=torch.uint8)[None] for row in messages]
    singly = torch.cat([compressor.decode(row, vectors.shape[1], vectors.dtype, iteration) for row in rows])
    assert torch.equal(singly, compressor.decode(messages, vectors.shape[1], vectors.dtype, iteration))
    return singly


@given(st.data(), st.integers(1, 70_000))
def test_positions_come_back(data, size):
    positions = torch.tensor([sorted(data.draw(st.sets(st.integers(0, size - 1), min_size=1)))])
    assert torch.equal(
        wire.unpack_positions(wire.pack_positions(positions, size), positions.shape[1], size), positions
    )


@given(st.integers(1, 300), st.integers(1, 300), DTYPES)
def test_top_k_keeps_the_largest_entries_exactly(size, count, dtype):
    vectors = torch.randn(3, size, dtype=dtype)
    for vector, result in zip(vectors.tolist(), through(TopK(count=count), vectors).tolist(), strict=True):
        largest = sorted(vector, key=abs)[-count:]
        assert result == [entry if entry in largest else 0 for entry in vector]


def test_top_k_with_ties_and_zeros():
    result = through(TopK(0.25), torch.stack([torch.ones(20), torch.zeros(20)]))
    assert result.sum(1).tolist() == [5, 0]


@given(st.integers(1, 300), st.sampled_from([1, 7, 32, None]), DTYPES)
def test_scaled_sign_is_the_sign_times_the_mean_magnitude(size, block, dtype):
    vectors = torch.randn(3, size, dtype=dtype)
    blocks = vectors.split(block or size, 1)
    expected = torch.cat([part.sign() * part.abs().mean(1, keepdim=True) for part in blocks], 1)
    torch.testing.assert_close(through(ScaledSign(block=block), vectors), expected, rtol=2**-8, atol=0)


@pytest.mark.parametrize(("size", "bits", "block"), [(1, 2, 32), (75, 3, 7), (64, 4, 32), (301, 8, 1000)])
def test_low_bit_errs_by_half_a_step_and_keeps_zeros(size, bits, block):
    vectors = torch.randn(3, size) * torch.tensor([[1e-6], [1e6], [0]])
    result = through(LowBit(bits, block=block), vectors)
    for exact, rounded in zip(vectors.split(block, 1), result.split(block, 1), strict=True):
        step = exact.abs().amax(1, keepdim=True) / (2 ** (bits - 1) - 1)
        assert ((rounded - exact).abs() <= 0.51 * step).all()


def test_random_k_draws_evenly_and_leaves_the_global_generator_alone():
    vectors = torch.randn(2, 20)
    before = torch.get_rng_state()
    results = torch.stack([through(RandomK(0.25), vectors, iteration) for iteration in range(400)])
    kept = results != 0
    assert torch.equal(results, vectors * kept)
    assert (kept.sum(2) == 5).all()
    assert (kept.float().mean(0) - 0.25).abs().max() < 0.08
    assert not torch.equal(through(RandomK(0.25, seed=1), vectors), results[0])
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "compressor", [TopK(0.1), RandomK(0.1), ScaledSign(), ScaledSign(block=None), LowBit(2)], ids=repr
)
def test_each_is_a_contraction(compressor):
    vectors = torch.randn(8, 500) * torch.randn(8, 500).exp()
    assert ((through(compressor, vectors) - vectors).norm(dim=1) < vectors.norm(dim=1)).all()


@pytest.mark.parametrize("density", [0.001, 0.01, 0.1, 0.3])
def test_positions_take_under_a_bit_each_more_than_their_entropy(density):
    size, count = 100_000, round(100_000 * density)
    bits = 8 * (TopK(density).encode(torch.randn(1, size), 0).shape[1] - 4 * count)
    assert 0 < bits - math.log2(math.comb(size, count)) < count


def test_the_other_messages_have_no_byte_to_spare():
    vectors = torch.randn(1, 3200)
    assert RandomK(0.1).encode(vectors, 0).shape[1] == 320 * 4
    assert LowBit(3).encode(vectors, 0).shape[1] == 3200 * 3 / 8 + 100 * 2
    assert ScaledSign().encode(vectors, 0).shape[1] == 3200 / 8 + 100 * 2
    assert ScaledSign(block=None).encode(vectors, 0).shape[1] == 3200 / 8 + 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TopK(5), "count=5"),
        (TopK, "a density or a count"),
        (lambda: TopK(0.1, count=5), "a density or a count"),
        (lambda: TopK(0.0), "above 0"),
        (lambda: TopK(float("nan")), "finite"),
        (lambda: RandomK("10%"), "density"),
        (lambda: RandomK(count=0), "count"),
        (lambda: RandomK(0.1, seed=-1), "seed"),
        (lambda: ScaledSign(block=0), "block"),
        (lambda: LowBit(9), "bits"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(SetupError, match=message):
        make()
