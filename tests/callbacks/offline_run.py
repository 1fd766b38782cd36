"""Read back the record file of an offline W&B run."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

FILE_HEADER, CHUNK_HEADER, BLOCK = 7, struct.Struct("<IHB"), 32_768
WHOLE, LAST = 1, 4


def records(path):
    content, position, pending = path.read_bytes(), FILE_HEADER, b""
    while position < len(content):
        if (left := -position % BLOCK) and left < CHUNK_HEADER.size:
            position += left
            continue
        _, length, kind = CHUNK_HEADER.unpack_from(content, position)
        position += CHUNK_HEADER.size + length
        pending += content[position - length : position]
        if kind in (WHOLE, LAST):
            yield Record.FromString(pending)
            pending = b""


def history(path):
    """The logged rows. A media value comes in parts, under keys such as `plots/sparsity.filenames`."""
    return [
        {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in record.history.item}
        for record in records(path)
        if record.HasField("history")
    ]
