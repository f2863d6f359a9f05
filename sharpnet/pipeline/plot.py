"""Pictures of results."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import rasterio
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.raster.memory import Raster
from sharpnet.utils.atomic import atomic_path, check_output
from sharpnet.utils.fonts import as_typed_text

Image = NDArray[np.floating]

_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_PREVIEW = 700


def check_picture(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise SharpnetError(f"Cannot draw {path}: its ending names no picture format. Use {', '.join(_SUFFIXES)}.")
    check_output(path)


def panels(path: str | os.PathLike[str], rows: Sequence[Mapping[str, Image]], unit: str, title: str = "") -> None:
    """Draw rows of titled images. A row shares one colour scale, taken from its last image."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    check_picture(path)
    shapes = [next(iter(row.values())).shape for row in rows]
    heights = [float(np.clip(height / width, 0.3, 1.6)) for height, width in shapes]
    columns = max(map(len, rows))
    figure = Figure((3.6 * columns + 0.9, 3.6 * sum(heights) + 0.4 * (len(rows) + bool(title))), layout="constrained")
    colours = colormaps["inferno"].with_extremes(bad="0.85")
    for row, axes in zip(rows, figure.subplots(len(rows), columns, squeeze=False, height_ratios=heights), strict=True):
        last = list(row.values())[-1]
        low, high = np.nanpercentile(last, [1, 99]) if np.isfinite(last).any() else (0, 1)
        for (name, image), axis in zip(row.items(), axes, strict=False):
            drawn = axis.imshow(image, colours, vmin=low, vmax=high, interpolation="nearest")
            axis.set_title(name, fontsize=10, **as_typed_text(name))
        for axis in axes:
            axis.set_axis_off()
        figure.colorbar(drawn, ax=axes, shrink=0.9, pad=0.02).set_label(unit, parse_math=False)
    figure.suptitle(title, fontsize=11, **as_typed_text(title))
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)


def before_and_after(path: str | os.PathLike[str], coarse: Raster, fine: Path | Image, grid: Grid, method: str) -> None:
    """Draw the coarse image beside the result ``fine``, which is an array on ``grid`` or a file."""
    whole = _view(coarse, fine, grid, grid.window)
    rows = [{"Coarse input": whole[0], method: whole[1]}]
    side = int(np.clip(20 * coarse.grid.pixel_size / grid.pixel_size, 100, 2000))
    filled = np.argwhere(np.isfinite(whole[1])) * (grid.height / len(whole[1]))
    if 2 * side <= max(grid.shape) and len(filled):
        row, col = filled[np.abs(filled - np.array(grid.shape) / 2).sum(1).argmin()].astype(int).tolist()
        close = _view(coarse, fine, grid, Window(row, col, row, col).pad(side // 2).clip(grid.window))
        rows.append({"Close-up": close[0], "Close-up, sharpened": close[1]})
    panels(path, rows, coarse.unit or "")


def _view(coarse: Raster, fine: Path | Image, grid: Grid, window: Window) -> tuple[Image, Image]:
    """The coarse and the fine image at a regular subset of the window's pixels."""
    step = math.ceil(max(window.shape) / _PREVIEW)
    rows, cols = np.arange(window.top, window.bottom, step), np.arange(window.left, window.right, step)
    if isinstance(fine, Path):
        with rasterio.open(fine) as source:
            span = (window.top, window.bottom), (window.left, window.right)
            sharp = source.read(1, window=span, out_shape=(len(rows), len(cols)))
    else:
        sharp = fine[rows[:, None], cols]
    found = np.nan_to_num(coarse.grid.locate(*grid.to_map(rows[:, None] + 0.5, cols + 0.5), grid.crs), nan=-1)
    padded = np.pad(coarse.data[0], 1, constant_values=np.nan)
    row, col = (
        np.clip(np.floor(axis) + 1, 0, size - 1).astype(int) for axis, size in zip(found, padded.shape, strict=True)
    )
    return padded[row, col], sharp
