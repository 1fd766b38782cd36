"""Quantization and pruning: train or compress a model to exactly binary, low-bit or sparse weights.

The names in `__init__.pyi` load on first use, so that only the callbacks import Lightning.
"""

import lazy_loader

from lightning_admm import _moved

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_moved.forward_old_paths()
