"""Holding the predicted tiles of a stack of scenes until each scene is written, and comparing them."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from sharpnet.grid import Window
from sharpnet.pipeline.tiling import Piece, Prediction
from sharpnet.utils.scratch import ScratchArray

_MOST_IN_MEMORY = 512 << 20  # Bytes.


def hold(prediction: Prediction) -> Iterable[Piece]:
    """Predict every tile, and return them to be gone through once for each scene. Large ones wait in a file."""
    pieces = prediction.fetch()
    first = next(pieces)
    batch, channels = first.pixels.shape[:2]
    size = batch * channels * math.prod(prediction.window.shape)
    if size * first.pixels.itemsize <= _MOST_IN_MEMORY:
        return [first, *pieces]
    return _PiecesInFile(chain([first], pieces), size)


class _PiecesInFile:
    """Pieces with ``size`` values in all, in a temporary file. They come back read-only."""

    def __init__(self, pieces: Iterable[Piece], size: int) -> None:
        self._layout: list[tuple[Window, list[tuple[int, str]], tuple[int, ...]]] = []
        self._values = ScratchArray((size,), blocks=map(self._note, pieces))

    def _note(self, piece: Piece) -> NDArray[np.float32]:
        self._layout.append((piece.window, piece.order, piece.pixels.shape))
        return piece.pixels

    def __iter__(self) -> Iterator[Piece]:
        start = 0
        for window, order, shape in self._layout:
            end = start + math.prod(shape)
            yield Piece(window, order, self._values.mapped()[start:end].reshape(shape))
            start = end


def ends_with(stacked: Iterable[Piece], alone: Iterable[Piece]) -> bool:
    """Tell whether the last sample of a stack got the tiles that it got alone, but for rounding."""

    def agree(found: NDArray[np.float32], expected: NDArray[np.float32]) -> bool:
        spread = float(np.ma.masked_invalid(expected).std() or 0)
        return bool(np.allclose(found, expected, rtol=1e-6, atol=1e-4 * spread, equal_nan=True))

    return all(agree(ours.pixels[-1, 0], theirs.pixels[0, 0]) for ours, theirs in zip(stacked, alone, strict=True))
