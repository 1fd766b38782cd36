"""Problems with an exact x-update. Nothing here knows about Lightning.

The names in `__init__.pyi` load on first use, so that the integer QP does not import scikit-learn.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
