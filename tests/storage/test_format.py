"""Each version stays readable, and is what docs/file-format.md says."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from benchmarks.fuzz_reader import SEED_FILE, fingerprint, seal, split
from lightning_admm.core import codes
from lightning_admm.core.provenance import codes_by_name
from lightning_admm.storage import inspect_packed, load_packed, save_packed
from lightning_admm.storage.bits import pack_digits, unpack_digits
from lightning_admm.storage.gaps import encode_gaps
from lightning_admm.storage.n_of_m import decode_n_of_m
from tests.fixtures import packed_v2, packed_v3
from tests.fixtures.packed_v1 import known_state


def test_the_released_file_opens_to_its_known_values():
    state = load_packed(SEED_FILE)
    assert fingerprint(state) == fingerprint(known_state())
    assert state["tied"] is state["binary"]
    assert state._metadata == {"": {"version": 2}}


def test_the_released_file_uses_every_codec_and_the_documented_checksum():
    manifest, entries, data = split(SEED_FILE.read_bytes())
    codecs = {section[0] for tensor in manifest["tensors"].values() for section in tensor.get("encoding", [])}
    assert codecs == {"channels", "n:m", "gaps", "raw", "grid", "palette", "-0"}
    assert seal(manifest, entries, data) == SEED_FILE.read_bytes()


def test_version_2_opens_to_its_known_values():
    file = SEED_FILE.with_name("packed_v2.safetensors")
    assert fingerprint(load_packed(file)) == fingerprint(packed_v2.known_state())
    assert {tensor["encoding"][-1][0] for tensor in split(file.read_bytes())[0]["tensors"].values()} == {
        "int"
    }


def test_version_3_opens_to_its_known_codes():
    state = load_packed(file := SEED_FILE.with_name("packed_v3.safetensors"))
    assert inspect_packed(file).models == packed_v3.MODELS
    for name, known in packed_v3.known_codes().items():
        _, found = codes.from_plain(codes_by_name(state)[name])
        assert (found.codes.tolist(), found.group, found.bits) == (known.codes.tolist(), 16, known.bits)
        torch.testing.assert_close(found.parameters, known.parameters, rtol=0, atol=0)
        assert torch.equal(state[name], known.dequantize().float())


def test_a_file_has_the_first_version_that_holds_it(path):
    for version, state in enumerate([known_state(), packed_v2.known_state()], 1):
        save_packed(state, path)
        assert split(path.read_bytes())[0]["version"] == version


@pytest.mark.parametrize("radix", [1, 2, 3, 5, 6, 16, 17, 255, 256, 257, 2**16 + 1, 2**32, 2**32 + 1, 2**62])
def test_digits_equal_the_definition_in_long_integers(radix):
    def bits(digits):
        return (radix**digits - 1).bit_length()

    per_word = min(
        (d for d in range(32, 0, -1) if bits(d) <= 32 or d == 1), key=lambda d: Fraction(bits(d), d)
    )
    for count in (0, 1, 7, 101):
        digits = np.random.default_rng(count).integers(radix, size=count)
        number = sum(
            int(d) * radix ** (i % per_word) << i // per_word * bits(per_word) for i, d in enumerate(digits)
        )
        length = math.ceil((count // per_word * bits(per_word) + bits(count % per_word)) / 8)
        assert pack_digits(digits, radix) == number.to_bytes(length, "little")
        assert unpack_digits(number.to_bytes(length, "little"), count, radix).tolist() == digits.tolist()


def test_the_documented_gaps():
    mask = np.isin(np.arange(32), [5, 12, 27])
    assert encode_gaps(mask) == ("gaps", (3, 3), bytes.fromhex("B5 01 0B"))
    assert encode_gaps(~mask) == ("gaps", (29, 3), bytes.fromhex("B5 01 0B"))


def test_the_documented_ranks_of_two_of_four():
    mask = torch.from_numpy(decode_n_of_m(pack_digits(np.arange(6), 6), (6, 4, 1), 0, 2, 4)).view(6, 4)
    assert [row.nonzero()[:, 0].tolist() for row in mask] == [[0, 1], [0, 2], [1, 2], [0, 3], [1, 3], [2, 3]]
