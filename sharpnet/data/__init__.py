"""Coarse and fine pairs from scenes, real pairs and archives, whole or as patches.

The public names are listed in ``__init__.pyi``. Each loads on first use, as lightning takes seconds to import.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
