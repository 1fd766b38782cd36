"""The packed file: a lossless safetensors file that is as small as the weights allow."""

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
