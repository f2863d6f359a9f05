"""Scores of how close a result is to the truth.

The functions score whole images at once. The classes are torchmetrics metrics, which add up over batches and processes:
``metric(result, truth, mask=None)`` takes (batch, channel, y, x) tensors and returns a scalar. A pixel counts where
both images are finite and the mask is nonzero.

The public names are listed in ``__init__.pyi``. Each loads on first use, as torchmetrics takes seconds to import.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
