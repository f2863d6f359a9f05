"""A cheap look at a large guide, from which to judge its fills, scale and classes."""

from collections.abc import Iterator

import numpy as np

from sharpnet.grid import Window


def patches(window: Window, count: int = 4, size: int = 96) -> list[Window]:
    """The whole window if it is small, or else up to ``count`` x ``count`` patches that include its corners."""
    if window.shape[0] * window.shape[1] <= max(1 << 20, (count * size) ** 2):
        return [window]
    return [
        Window(top, left, top + size, left + size).clip(window)
        for top in _starts(window.top, window.bottom, count, size)
        for left in _starts(window.left, window.right, count, size)
    ]


def search(window: Window) -> Iterator[Window]:
    """Tiles that cover the window, for finding data that the patches missed."""
    return window.tiles(1024)


def _starts(start: int, stop: int, count: int, size: int) -> list[int]:
    return sorted({int(place) for place in np.linspace(start, max(stop - size, start), count)})
