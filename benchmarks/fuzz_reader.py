"""Fuzz the reader of packed files: `python benchmarks/fuzz_reader.py --seconds 600`.

A damaged file must give the original model or a `PackedFileError` that names it. A forged file, whose
checksum is valid, may give any model, but no other exception, no warning and no long wait.
"""

import argparse
import hashlib
import json
import random
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from lightning_admm.errors import PackedFileError
from lightning_admm.storage import inspect_packed, load_packed

SEED_FILE = Path(__file__).parents[1] / "tests" / "fixtures" / "packed_v1.safetensors"
MAX_BYTES = 1 << 24
CAUSES = ("is damaged", "newer format", "not a packed file", "above the limit")
NUMBERS = [-(2**63), -(2**20), -1, 0, 1, 2, 3, 4, 7, 8, 32, 62, 63, 64, 65, 255, 2**20, 2**31, 2**62, 2**64]
WORDS = ["", "raw", "grid", "int", "palette", "gaps", "channels", "n:m", "-0", "bool", "uint8", "int64"]
WORDS += [
    "codes",
    "bfloat16",
    "complex128",
    "float8_e5m2",
    "float64",
    "U8",
    "F64",
    "F4",
    "C64",
    "BOOL",
    "__packed__",
    "\ud800",
]
ODDITIES = [
    None,
    True,
    0.5,
    float("nan"),
    [],
    {},
    [[]],
    [0],
    [1] * 64,
    [1] * 65,
    [0, 2**62, 2**62],
    {"tied": 1},
]


def split(data: bytes) -> tuple[dict[str, Any], dict[str, Any], bytearray]:
    """The manifest, the safetensors entries and the data of a sound file."""
    end = 8 + int.from_bytes(data[:8], "little")
    entries = json.loads(data[8:end])
    return json.loads(entries.pop("__metadata__")["lightning_admm"]), entries, bytearray(data[end:])


def seal(manifest: dict[str, Any], entries: dict[str, Any], data: bytes) -> bytes:
    """A file of these parts with a valid checksum, made from the documented format alone."""

    def compact(value: object) -> str:
        return json.dumps(value, separators=(",", ":"))

    digest = hashlib.sha256(compact(manifest | {"checksum": "0" * 64}).encode())
    for name, entry in sorted(entries.items()):
        digest.update(compact([name, entry["dtype"], entry["shape"]]).encode())
        digest.update(data[slice(*entry["data_offsets"])])
    metadata = {"lightning_admm": compact(manifest | {"checksum": digest.hexdigest()})}
    header = compact({"__metadata__": metadata, **entries}).encode()
    header += b" " * (-len(header) % 8)
    return len(header).to_bytes(8, "little") + header + data


def damage(data: bytes, rng: random.Random) -> bytes:
    """Cut, flip, overwrite, drop or insert bytes."""
    at, span = rng.randrange(len(data)), rng.choice([1, 1, 2, 8, 64])
    middle = rng.choice([bytes([data[at] ^ 1 << rng.randrange(8)]), rng.randbytes(span), bytes(span), b""])
    return data[:at] + middle + data[at + rng.choice([0, len(middle), len(middle), span, len(data)]) :]


def slots(node: Any) -> Iterator[tuple[Any, Any]]:
    """Every container within a JSON value, with each of its keys."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from slots(node[key])


def mutate(node: Any, rng: random.Random) -> None:
    """Change or remove one part of a JSON value."""
    if not (choices := list(slots(node))):
        return
    owner, key = rng.choice(choices)
    value, draw = owner[key], rng.random()
    if draw < 0.05:
        del owner[key]
    elif type(value) is int and draw < 0.9:
        owner[key] = rng.choice(
            [value + 1, value - 1, value * 2, value // 2, -value, *rng.sample(NUMBERS, 4)]
        )
    elif isinstance(value, str) and draw < 0.9:
        owner[key] = rng.choice(WORDS)
    elif isinstance(value, list) and value and draw < 0.7:
        owner[key] = json.loads(json.dumps(rng.choices(value, k=len(value) + rng.randint(-1, 1))))
    else:
        owner[key] = json.loads(json.dumps(rng.choice([*ODDITIES, *NUMBERS[:4]])))


def forge(data: bytes, rng: random.Random) -> bytes:
    """Change the manifest, the entries or the data, and make the checksum fit."""
    manifest, entries, payload = split(data)
    sealed_entries = json.loads(json.dumps(entries))
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        part = rng.random()
        if part < 0.6:
            mutate(manifest, rng)
        elif part < 0.7:
            mutate(entries, rng)
        else:
            payload[rng.randrange(len(payload))] = rng.choice([0, 255, rng.randrange(256)])
    try:
        return seal(manifest, entries, payload)
    except (KeyError, TypeError, ValueError):
        header = json.dumps({"__metadata__": {"lightning_admm": json.dumps(manifest)}, **entries}).encode()
        return rng.choice(
            [len(header).to_bytes(8, "little") + header + payload, seal({}, sealed_entries, payload)]
        )


def fingerprint(state: dict[str, Any]) -> list[Any]:
    """Everything that a loaded model is, down to its bits."""
    return [
        (name, value.dtype, value.shape, value.flatten().view(torch.uint8).numpy().tobytes())
        if isinstance(value, torch.Tensor)
        else (name, value)
        for name, value in state.items()
    ]


def outcome(path: Path, expected: list[Any] | None) -> str:
    """Read a file, and say how that went. With `expected`, it must not give another model."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", "ComplexHalf")
            if expected is None:
                inspect_packed(path, max_bytes=MAX_BYTES)
                load_packed(path, max_bytes=MAX_BYTES)
            else:
                assert fingerprint(load_packed(path, max_bytes=MAX_BYTES)) == expected, "another model"
    except PackedFileError as error:
        message = str(error)
    else:
        return "opens"
    assert str(path) in message, message
    return next(cause for cause in CAUSES if cause in message)


def fuzz(folder: Path, seed: int, cases: int) -> Counter[str]:
    """Run this many cases and count their outcomes. A failing file stays in the folder."""
    rng, path, outcomes = random.Random(seed), folder / "case.safetensors", Counter[str]()
    files = sorted(SEED_FILE.parent.glob("packed_v*.safetensors"))
    originals = [(file.read_bytes(), fingerprint(load_packed(file))) for file in files]
    for _ in range(cases):
        original, expected = rng.choice(originals)
        forged = rng.random() < 0.7
        path.write_bytes(forge(original, rng) if forged else damage(original, rng))
        start = time.process_time()
        outcomes[f"{'forged' if forged else 'damaged'}: {outcome(path, None if forged else expected)}"] += 1
        assert time.process_time() - start < 5, "too slow"
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    folder, outcomes = Path(tempfile.mkdtemp(prefix="fuzz-reader-")), Counter[str]()
    print(f"A failing case will be left in {folder}.")
    deadline, rng = time.monotonic() + arguments.seconds, random.Random(arguments.seed)
    while time.monotonic() < deadline:
        outcomes += fuzz(folder, rng.getrandbits(64), 100)
    (folder / "case.safetensors").unlink(missing_ok=True)
    folder.rmdir()
    for name, count in sorted(outcomes.items()):
        print(f"{count:>9,}  {name}")
    print(f"{outcomes.total():>9,}  cases, none failed")


if __name__ == "__main__":
    main()
