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
- A file passes through the temporary folder to or from a store, and `ImageFolder` copies all of its own
  there in each process. Sharded checkpoints need a disk. So does W&B, whose relative `save_dir` starts at
  the working directory if the run folder is in a store.

A path holds the old file or the new one, also after a kill or on a full disk. The new one is written under
a hidden `.tmp` name and then renamed, so credentials must allow reading and deleting too. Only a killed
process or a lost connection leaves that draft behind. On a store that can neither rename nor copy in one
step, a failure in the last step loses the old file. A model folder gets its `config.json` last, so a
failure may leave one that does not open, but never a mix of two models.
"""

from lightning_admm.storage.atomic import atomic_write, check_writable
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
    "load_packed",
    "measure",
    "save_packed",
]
