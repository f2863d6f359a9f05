"""Arrays that are too large for memory, kept in temporary files."""

import math
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sharpnet.errors import SharpnetError


class ScratchSpaceError(SharpnetError):
    """The temporary folder cannot hold an array. A caller that can do without the array catches this."""


class ScratchArray:
    """An array in a temporary file, read and written by slicing. The file is removed with the object, or by `close`.

    Args:
        shape: The array's shape.
        dtype: Its type.
        blocks: Its contents, as consecutive blocks in row-major order. By default it starts as zeros.

    Raises:
        ScratchSpaceError: If the temporary folder has no room for it.

    Examples:
        >>> layer = ScratchArray((2, 3))
        >>> layer[0, 1:] = 7
        >>> layer[0].tolist()
        [0.0, 7.0, 7.0]
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike = np.float32, blocks: Iterable[NDArray[Any]] | None = None
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        if blocks is None:  # Claim the space now: a write through a memory map to a full disk kills the process.
            blocks = repeat(np.zeros(shape[-1], dtype), math.prod(shape[:-1]))
        with self._explaining_errors():
            self._file = tempfile.TemporaryFile(prefix="sharpnet-", buffering=0)  # noqa: SIM115
        self._remove = weakref.finalize(self, self._file.close)
        for block in blocks:
            unwritten = np.ascontiguousarray(block, dtype).data.cast("B")
            with self._explaining_errors():
                while unwritten:  # Not `tofile`, which loses the error when a small block meets a full disk.
                    unwritten = unwritten[self._file.write(unwritten) :]

    def __getitem__(self, index: Any) -> NDArray[Any]:
        """Return a copy of part of the array, in memory."""
        return np.array(self.mapped()[index])

    def __setitem__(self, index: Any, values: NDArray[Any] | float) -> None:
        np.memmap(self._file, self.dtype, "r+", shape=self.shape)[index] = values

    def mapped(self) -> NDArray[Any]:
        """Return the whole array as a read-only memory map.

        Each call maps the file afresh, so that the pages that were read leave memory when the map is dropped.
        """
        return np.asarray(np.memmap(self._file, self.dtype, "r", shape=self.shape))

    def close(self) -> None:
        """Remove the file now."""
        self._remove()

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            megabytes = math.ceil(self.dtype.itemsize * math.prod(self.shape) / 1e6)
            raise ScratchSpaceError(
                f"Cannot keep a working layer of {megabytes:,} MB in {tempfile.gettempdir()}: "
                f"{error.strerror or error}. Free some space there, or set TMPDIR to another folder."
            ) from error
