"""A source's references on its patches' grid, as the guide channels that a network gets in use."""

from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from cachetools import LRUCache, cached
from torch import Tensor

from sharpnet.data.source import Source
from sharpnet.features.reference_channels import COUNT, nearest_first, reference_channels
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.units import Quantity
from sharpnet.io.decode.windowed import EmptyImageError
from sharpnet.io.discovery.headers import read_header
from sharpnet.io.inputs.coarse import Coarse
from sharpnet.io.inputs.references import on_fine_grid, time_of
from sharpnet.io.products.open import open_image
from sharpnet.ops.windows import crop
from sharpnet.utils.fingerprint import file_stamp

_CACHE_BYTES = 512 << 20
_COARSE_SENSOR = 3  # A reference with pixels this many times the truth's is the coarse sensor's image of its date.


class PatchReferences:
    """Reads windows of the channels of `reference_channels`."""

    def __init__(self, source: Source, grid: Grid, quantity: Quantity) -> None:
        times = source.series.fine_times if source.series else {}
        files = nearest_first(
            source.references, lambda file: times.get(file) or time_of(read_header(file)), source.time
        )
        images = (_anomaly(file, str(file_stamp(file)), grid, quantity) for file in files)
        self._images = list(islice((image for image in images if len(image)), COUNT))

    def read(self, window: Window, names: Sequence[str]) -> Tensor:
        """Return the named channels as (channel, y, x). They are NaN if no reference is clear anywhere."""
        if not self._images:
            return torch.full((len(names), *window.shape), torch.nan)
        stack = torch.cat([crop(image, window) for image in self._images])[None]
        return reference_channels(stack.nan_to_num(), stack.isfinite(), names)[0]


@cached(LRUCache(_CACHE_BYTES, lambda image: image.nbytes + 1))
def _anomaly(file: Path, stamp: Hashable, grid: Grid, quantity: Quantity) -> Tensor:
    """Return a reference less its mean, as (1, y, x) with NaN in gaps, or an empty tensor if it is of no use.

    All the dates of a series share their references, so these are kept. ``stamp`` tells when a file has changed.
    """
    like = Coarse(np.empty((1, 0, 0), np.float32), grid, "the truth", quantity, "")
    with ExitStack() as stack:
        source = open_image(file, file.name, stack, temperature=True)
        if source.grid.pixel_size > _COARSE_SENSOR * grid.pixel_size:
            return torch.empty(0)
        try:
            values, valid = on_fine_grid(source, like, grid).read(grid.window)
        except EmptyImageError:
            return torch.empty(0)
    image = torch.from_numpy(values if valid is None else np.where(valid, values, np.float32(np.nan)))
    return image - image.nanmean() if image.isfinite().any() else torch.empty(0)
