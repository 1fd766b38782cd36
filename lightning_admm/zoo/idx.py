"""The IDX files that MNIST and Fashion-MNIST come in."""

import gzip
import math
import struct
import zlib

import torch

from lightning_admm.errors import SetupError
from lightning_admm.storage.paths import AnyPath, locate

_UNSIGNED_BYTES = b"\0\0\x08"


def read_idx(path: AnyPath) -> torch.Tensor:
    """The array of bytes in an IDX file, gzipped or not. Nothing is written."""
    try:
        content = locate(path).read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        shape = struct.unpack_from(f">{content[3]}I", content, 4)
        start = 4 + 4 * len(shape)
        if not content.startswith(_UNSIGNED_BYTES) or len(content) != start + math.prod(shape):
            raise ValueError("its header does not match its content")
        return torch.frombuffer(bytearray(content), dtype=torch.uint8, offset=start).view(shape)
    except (OSError, EOFError, IndexError, ValueError, struct.error, zlib.error) as error:
        raise SetupError(f"{path} is no readable IDX file ({error}). Delete it or replace it.") from error
