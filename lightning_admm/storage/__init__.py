"""The packed file: a lossless safetensors file that is as small as the weights allow.

Wherever the library reads or writes, it takes a local path or a URL that fsspec opens. A store needs its
own package, such as `s3fs`, and takes its credentials from that package's or fsspec's configuration. An
unknown protocol, a missing package or an output that cannot be written is an error before the first
training step.

- `~/net` and `file:///tmp/net` are local. `Path("s3://bucket/net")` is the URL, though it lacks a slash.
- `zip://net::s3://bucket/all.zip` can only be read. `simplecache::` is dropped, as it could serve a
  replaced file.
- No name is a pattern, except to Lightning's `ModelCheckpoint`, which expands `[`, `*` and `?` in a URL
  when it removes an old checkpoint. Only the command line's run folder is safe from that.
- A file passes through the temporary folder to or from a store, and an upload holds it in memory.
  `ImageFolder` copies all of its own there in each process. Sharded checkpoints need a disk. So does W&B,
  whose relative `save_dir` starts at the working directory if the run folder is in a store.
- The first folder of a URL, which is the bucket in an object store, must exist. Those below it are created.

A path holds the old file or the new one, also after a kill or on a full disk. On a disk, the new one is
written under a hidden `.tmp` name and then renamed. A store gets it in one fsspec transaction, as it gets
Lightning's checkpoints, so only one that has neither atomic uploads nor transactions can keep part of a file.
Credentials must allow reading and writing. If they do not allow deleting, the check before a run or an export
leaves an empty hidden file. A model folder gets its `config.json` last, so a failure may leave one that does
not open, but never a mix of two models.
"""

from lightning_admm.storage.atomic import atomic_write, check_writable
from lightning_admm.storage.loading import load_into
from lightning_admm.storage.reader import DEFAULT_MAX_BYTES, inspect_packed, load_packed
from lightning_admm.storage.report import Report, TensorReport
from lightning_admm.storage.writer import measure, save_packed

__all__ = [
    "DEFAULT_MAX_BYTES",
    "Report",
    "TensorReport",
    "atomic_write",
    "check_writable",
    "inspect_packed",
    "load_into",
    "load_packed",
    "measure",
    "save_packed",
]
