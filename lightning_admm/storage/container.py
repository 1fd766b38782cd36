"""The safetensors file around the manifest: its checksum, and what is wrong with one that fails."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

import safetensors
import safetensors.torch
from torch import Tensor

from lightning_admm.errors import PackedFileError
from lightning_admm.storage.bits import MalformedError, require
from lightning_admm.storage.elements import SAFETENSORS_NAMES, Bytes, bytes_of
from lightning_admm.storage.manifest import checked_shape, to_json
from lightning_admm.storage.paths import AnyPath, local_copy, locate

VERSION = 2
"""The latest version. A file names the first that can hold it, so that older readers open all they can."""
METADATA_KEY = "lightning_admm"
DTYPES = {name: dtype for dtype, name in SAFETENSORS_NAMES.items()}

_OPENING = f'{{"__metadata__":{{"{METADATA_KEY}":"'.encode()
_LENGTH_BYTES = 8
_LONGEST_HEADER = 100_000_000
_BLANK = "0" * 64


class Entry(NamedTuple):
    """A tensor as safetensors stores it."""

    dtype: str
    shape: list[int]
    data: Bytes


def serialize(fields: Mapping[str, Any], tensors: Mapping[str, Tensor], version: int = 1) -> bytes:
    """The file that holds these contiguous tensors, and a manifest with these fields."""
    entries = {
        name: Entry(SAFETENSORS_NAMES[tensor.dtype], list(tensor.shape), bytes_of(tensor).data)
        for name, tensor in tensors.items()
    }
    text = to_json({"version": version, "checksum": _BLANK, **fields})
    text = text.replace(_BLANK, _checksum(text, entries), 1)
    return safetensors.torch.save(_unshared(tensors), metadata={METADATA_KEY: text})


def read(path: AnyPath, max_bytes: int) -> tuple[dict[str, Any], dict[str, Entry], int]:
    """The manifest, entries and size of a file whose checksum holds.

    Raises:
        PackedFileError: It is not ours, cut short, too large, or of a newer format.
        MalformedError: It is damaged.
        OSError: It cannot be read.
    """
    source = locate(path)
    if source.exists() and not source.is_file():
        raise _not_ours(path, "it is a folder" if source.is_dir() else "it is not a regular file")
    with local_copy(source) as local, local.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        header = _read_header(path, file, size)
        data_bytes = size - file.tell()
        _check_complete(path, header, data_bytes)
        check_size(path, data_bytes, max_bytes)
        file.seek(0)
        entries = _entries(file.read())
    text = header["__metadata__"][METADATA_KEY]
    manifest = _parse(text)
    require(isinstance(manifest, dict), "its manifest cannot be parsed")
    version, claimed = manifest.get("version"), manifest.get("checksum")
    intact = isinstance(claimed, str) and entries is not None
    intact = intact and claimed == _checksum(text.replace(claimed, _BLANK, 1), entries or {})
    if type(version) is int and version > VERSION:
        raise PackedFileError(
            f"{path} is from a newer format: it has version {version}, and this library reads {VERSION}. "
            f"Upgrade lightning-admm.{'' if intact else ' If that does not help, the file is damaged.'}"
        )
    require(entries is not None, "its header does not match its data")
    require(intact, "its checksum does not match")
    require(type(version) is int and version >= 1, "its version is not valid")
    return manifest, entries or {}, size


def check_size(path: AnyPath, needed: int, max_bytes: int) -> None:
    """Refuse tensors that take more memory than the caller allows."""
    if needed > max_bytes:
        raise PackedFileError(
            f"{path} claims {needed:,} bytes of tensors, above the limit of {max_bytes:,}. "
            "If you trust the file, raise max_bytes."
        )


def _checksum(text: str, entries: Mapping[str, Entry]) -> str:
    digest = hashlib.sha256(text.encode(errors="surrogatepass"))
    for name, entry in sorted(entries.items()):
        digest.update(to_json([name, entry.dtype, entry.shape]).encode())
        digest.update(entry.data)
    return digest.hexdigest()


def _unshared(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors, copied where they share memory, which safetensors refuses."""
    owners = {tensor.untyped_storage().data_ptr(): name for name, tensor in tensors.items()}
    alone = set(owners.values())
    return {name: tensor if name in alone else tensor.clone() for name, tensor in tensors.items()}


def _parse(text: str | bytes) -> Any:
    """The JSON value, or None."""
    try:
        return json.loads(text if isinstance(text, str) else text.decode())
    except (ValueError, RecursionError):
        return None


def _read_header(path: AnyPath, file: BinaryIO, size: int) -> dict[str, Any]:
    length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
    opening = file.read(len(_OPENING))
    file.seek(_LENGTH_BYTES)
    fits = length <= min(size - _LENGTH_BYTES, _LONGEST_HEADER)
    header: Any = _parse(file.read(length)) if fits else None
    metadata = header.get("__metadata__") if isinstance(header, dict) else None
    if isinstance(metadata, dict) and isinstance(metadata.get(METADATA_KEY), str):
        return header
    if len(opening) < len(_OPENING):
        if _OPENING.startswith(opening) and not fits and length <= _LONGEST_HEADER:
            raise _cut_short(path, "it ends before its header")
    elif sum(ours != theirs for ours, theirs in zip(_OPENING, opening, strict=True)) <= 2:
        if not fits and not _data_follows(file.read(_LONGEST_HEADER)):
            raise _cut_short(path, "it ends inside its header")
        raise MalformedError("its header cannot be parsed")
    if length.to_bytes(_LENGTH_BYTES, "little").startswith(b"PK\x03\x04"):
        raise _not_ours(path, "it is a zip archive, as checkpoints are. `lightning-admm export` packs one")
    is_safetensors = isinstance(header, dict)
    raise _not_ours(
        path, "it is safetensors without our manifest" if is_safetensors else "it starts otherwise"
    )


def _data_follows(rest: bytes) -> bool:
    """Whether a whole header is there and more, so that only its length can be wrong."""
    try:
        end = json.JSONDecoder().raw_decode(rest.decode("latin-1"))[1]
    except (ValueError, RecursionError):
        return False
    return bool(rest[end:].strip(b" "))


def _check_complete(path: AnyPath, header: dict[str, Any], data_bytes: int) -> None:
    """Refuse a file that ends early. Shapes and offsets must agree on that, or the header is at fault."""
    try:
        entries = [entry for name, entry in header.items() if name != "__metadata__"]
        by_shapes = sum(math.prod(checked_shape(e["shape"])) * DTYPES[e["dtype"]].itemsize for e in entries)
        by_offsets = max((entry["data_offsets"][1] for entry in entries), default=0)
    except (LookupError, TypeError, MalformedError):
        return
    if data_bytes < by_shapes == by_offsets:
        raise _cut_short(path, f"its last {by_shapes - data_bytes:,} bytes are not there")


def _entries(data: bytes) -> dict[str, Entry] | None:
    try:
        return {name: Entry(e["dtype"], e["shape"], e["data"]) for name, e in safetensors.deserialize(data)}
    except safetensors.SafetensorError:
        return None


def _cut_short(path: AnyPath, detail: str) -> PackedFileError:
    return PackedFileError(f"{path} is cut short: {detail}. Copy or export it again.")


def _not_ours(path: AnyPath, detail: str) -> PackedFileError:
    return PackedFileError(
        f"{path} is not a packed file: {detail}. Give a file that save_packed or PackedExport wrote."
    )
