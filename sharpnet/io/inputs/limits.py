"""Limits on size, checked from the headers before any pixel is read."""

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.raster.source import MAX_PIXELS

MAX_FINE_PIXELS = MAX_PIXELS
MAX_COARSE_PIXELS = 50_000_000
MAX_COARSE_VALUES = 200_000_000
MAX_CHANNELS = 64
MIN_RATIO = 1.2
MAX_RATIO = 500


def check_fine(grid: Grid, label: str) -> None:
    if grid.height * grid.width > MAX_FINE_PIXELS:
        raise SharpnetError(
            f"{label} gives a fine grid of {grid.height:,} x {grid.width:,} pixels, and the limit is "
            f"{MAX_FINE_PIXELS:,}. Choose a part with --area, or larger pixels with --resolution."
        )


def check_coarse(window: Window, bands: int, label: str, native_factor: float | None = None) -> None:
    """Refuse a coarse image that is too large, counted in its sensor's pixels by ``native_factor``."""
    height, width = window.shape
    if height * width > MAX_COARSE_PIXELS * (native_factor or 1) ** 2:
        raise SharpnetError(
            f"{label}: {height:,} x {width:,} pixels are needed, and the limit is {MAX_COARSE_PIXELS:,} of the "
            "sensor's size. Choose a part with --area, or give --native if the file is finer than its sensor."
        )
    check_values(window, bands, label)


def check_values(window: Window, bands: int, label: str) -> None:
    height, width = window.shape
    if height * width * bands > MAX_COARSE_VALUES:
        raise SharpnetError(
            f"{label}: {bands} band(s) of {height:,} x {width:,} pixels are needed, and the limit is "
            f"{MAX_COARSE_VALUES:,} in all bands together. Choose a part with --area, or give fewer bands."
        )


def check_channels(count: int, labels: tuple[str, ...]) -> None:
    if count > MAX_CHANNELS:
        shown = ", ".join(labels[:4]) + (", ..." if len(labels) > 4 else "")
        raise SharpnetError(
            f"The guides ({shown}) give {count} channels, and the limit is {MAX_CHANNELS}. Give fewer bands."
        )


def check_ratio(ratio: float, coarse: str, fine: str, fine_size: float, *, from_guide: bool) -> None:
    """Refuse a ``ratio`` of coarse to fine pixel size that is out of range. ``fine`` names what set the grid."""
    if MIN_RATIO - 1e-6 <= ratio <= MAX_RATIO + 1e-6:
        return
    sizes = f"{coarse} has pixels of {ratio * fine_size:.4g} m, and {fine} gives {fine_size:.4g} m"
    if ratio > MAX_RATIO:
        raise SharpnetError(
            f"{sizes}: a ratio of {ratio:.0f}, and the limit is {MAX_RATIO}. Choose larger pixels with --resolution."
        )
    if not from_guide:
        remedy = "Ask for smaller pixels, or give the sensor's true pixel size with --native if the file is finer."
    elif ratio < 1 / MIN_RATIO:
        remedy = "The inputs look swapped: give the coarse image first, then the guides."
    else:
        remedy = (
            "If the file is finer than its sensor, give the true pixel size with --native (Landsat thermal comes at "
            "30 m: use 100 for Landsat 8 and 9, 60 for Landsat 7, 120 for 4 and 5). Otherwise give finer guides."
        )
    raise SharpnetError(f"{sizes}, but the coarse pixel must be at least {MIN_RATIO} times the fine one. {remedy}")
