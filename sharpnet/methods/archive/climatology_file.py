"""The database of `climatology`: an archive's mean fine pattern for each month, by day and by night."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io import database
from sharpnet.io.raster.resample import Aligner, Patch, Pixels
from sharpnet.utils.atomic import PathLike

BLOCK = 64
LAYOUT = 1
"""The version of the file's arrays."""

_MONTHS = "undated jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MOST_COUNT = np.iinfo(np.uint16).max

Block = tuple[NDArray[np.floating], NDArray[np.uint16]]
"""The mean detail of ``BLOCK`` x ``BLOCK`` pixels, and the number of images behind each."""


def layer_of(month: int, night: bool) -> int:
    """Return the number of the layer for a month (1 to 12, or 0 if unknown), by day or by night."""
    return 2 * month + int(night)


def layer_name(layer: int) -> str:
    """Return a layer's name, such as ``"jun_day"``."""
    return f"{_MONTHS[layer // 2]}_{'night' if layer % 2 else 'day'}"


@dataclass
class Region:
    """An unbounded grid of pixels, of which only the blocks that the archive saw are held."""

    transform: Affine
    crs: CRS
    blocks: dict[tuple[int, int], dict[int, Block]] = field(default_factory=dict)
    """The blocks by their row and column, which may be negative, and then by layer."""

    def grid(self, window: Window) -> Grid:
        """Return the grid of a window of the region."""
        return Grid(1, 1, self.transform, self.crs).crop(window)

    @property
    def extent(self) -> Window:
        """The smallest window that holds all the blocks."""
        rows, cols = np.array(list(self.blocks)).T
        return Window.around(BLOCK * np.r_[rows, rows + 1], BLOCK * np.r_[cols, cols + 1])

    def add(self, layer: int, window: Window, detail: Pixels, valid: NDArray[np.bool_]) -> None:
        """Add a (y, x) image, whose window consists of whole blocks, to a layer's running mean."""
        for key, place in _blocks(window):
            inside = place.within(window).slices
            if not valid[inside].any():
                continue
            layers = self.blocks.setdefault(key, {})
            mean, count = layers.get(layer) or (np.zeros(place.shape, np.float32), np.zeros(place.shape, np.uint16))
            count = count + (valid[inside] & (count < _MOST_COUNT))
            layers[layer] = mean + (detail[inside] - mean) * valid[inside] / np.maximum(count, 1), count

    def onto(self, target: Grid) -> tuple[list[int], Aligner | None]:
        """Return the numbers of the layers that overlap a grid, and a reader that resamples them onto it.

        The reader gives the layers' details, then their weights, which are 1 where the archive saw a pixel.
        """
        extent = self.extent
        shared = self.grid(extent).overlap(target)
        if shared.empty:
            return [], None
        origin = Window(-extent.top, -extent.left, 0, 0)
        layers = sorted({layer for key, _ in _blocks(shared.within(origin)) for layer in self.blocks.get(key, ())})

        def read(window: Window) -> Patch:
            window = window.within(origin)
            out = np.zeros((2, len(layers), *window.shape), np.float32)
            for key, place in _blocks(window):
                part = place.clip(window)
                for layer, (mean, count) in self.blocks.get(key, {}).items():
                    if layer in layers:
                        own = part.within(place).slices
                        out[:, layers.index(layer), *part.within(window).slices] = mean[own], count[own] > 0
            return out.reshape(-1, *window.shape), None

        return layers, Aligner(read, 2 * len(layers), self.grid(extent), target) if layers else None


def whole_blocks(window: Window) -> Window:
    """Return the smallest window of whole blocks that holds ``window``."""
    top, left, bottom, right = window
    return Window(top - top % BLOCK, left - left % BLOCK, bottom + -bottom % BLOCK, right + -right % BLOCK)


def _blocks(window: Window) -> Iterator[tuple[tuple[int, int], Window]]:
    for place in whole_blocks(window).tiles(BLOCK):
        yield (place.top // BLOCK, place.left // BLOCK), place


def pack(regions: list[Region]) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Return the regions as the header entries and the arrays of a database file."""
    held = [
        ((number, *key, layer), block)
        for number, region in enumerate(regions)
        for key, layers in sorted(region.blocks.items())
        for layer, block in sorted(layers.items())
    ]
    lattices = [{"transform": list(region.transform[:6]), "crs": region.crs.to_wkt()} for region in regions]
    return {"layout": LAYOUT, "regions": lattices}, {
        "index": np.array([index for index, _ in held], np.int32),
        "detail": np.array([mean for _, (mean, _) in held], np.float16),
        "count": np.array([count for _, (_, count) in held], np.uint16),
    }


def read_climatology(path: PathLike, method: str) -> tuple[database.Header, list[Region]]:
    """Read the header and the regions of a database that was trained for ``method``."""
    header, arrays = database.load(path, method)
    if isinstance(layout := header.extra.get("layout"), int) and layout > LAYOUT:
        raise SharpnetError(f"{path} has layout {layout}, from a newer sharpnet. Upgrade to use it.")
    try:
        regions = [Region(Affine(*item["transform"]), CRS.from_wkt(item["crs"])) for item in header.extra["regions"]]
        for (number, row, col, layer), mean, count in zip(
            arrays["index"].tolist(), arrays["detail"], arrays["count"], strict=True
        ):
            regions[number].blocks.setdefault((row, col), {})[layer] = mean, count
    except (LookupError, TypeError, ValueError) as error:
        raise SharpnetError(f"The database {path} holds no climatology. Train it again.") from error
    return header, regions
