"""Training on a graph of workers who send compressed messages to their neighbours alone.

The names in `__init__.pyi` load on first use, so that a simulation does not import Lightning.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
