"""How close a result is to the truth.

The public names are listed in ``__init__.pyi``. Each loads on first use, as torchmetrics takes seconds to import.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
