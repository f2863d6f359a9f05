"""Writing a result window by window, as a GeoTIFF or a COG."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError, unknown, without_secrets
from sharpnet.grid import Grid, Window
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.format_version import FORMAT, FORMAT_TAG
from sharpnet.io.raster.gdal import GDAL_ERRORS, reason
from sharpnet.utils.atomic import check_output, drafting, publish, write_failure
from sharpnet.utils.paths import PathLike

BLOCK = 256
_QUEUE_BYTES = 64 << 20
_SIDECARS = (".aux.xml", ".ovr", ".msk")
# No predictor: on a temperature scene, the floating-point one saved 12% of deflate's bytes for 17% more time.
_COMPRESSION: dict[str, dict[str, Any]] = {
    "deflate": {"compress": "deflate", "zlevel": 1},
    "zstd": {"compress": "zstd", "zstd_level": 1},
    "none": {},
}

_OTHER_FORMATS = (".nc", ".nc4", ".zarr", ".hdf", ".h5", ".jp2", ".img", ".vrt", ".gpkg", ".png", ".jpg", ".csv")

Pixels = NDArray[np.float32]


def check_geotiff_name(path: PathLike) -> None:
    """Refuse a file name whose ending promises another format."""
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise SharpnetError(f"Cannot write {path}: the result is a GeoTIFF. Give a name that ends in .tif.")


class RasterWriter:
    """A float32 raster that appears at ``path`` only when the ``with`` block succeeds.

    ``names`` has one entry per band, and ``units`` one for all bands or one each. Windows must not overlap, and pixels
    that are never written are NaN. The format's version is added to ``tags``. Compression runs on its own thread.
    """

    def __init__(
        self,
        path: PathLike,
        grid: Grid,
        names: Sequence[str | None],
        units: str | Sequence[str | None] | None,
        tags: Mapping[str, object],
        *,
        compress: str = "deflate",
        cog: bool = False,
    ) -> None:
        if compress not in _COMPRESSION:
            raise unknown("compression", compress, _COMPRESSION)
        check_geotiff_name(path)
        self.path, self.grid = Path(path), grid
        self._target = check_output(path)
        self._names = tuple(names)
        self._units = (units,) * len(names) if units is None or isinstance(units, str) else tuple(units)
        self._tags, self._compress, self._cog = dict(tags), compress, cog
        self._partial: dict[Window, tuple[Pixels, int]] = {}
        self._queue: deque[tuple[Future[None], int]] = deque()
        self._has_header = False

    def __enter__(self) -> RasterWriter:
        with ExitStack() as stack, self._reporting():
            stack.enter_context(capped_gdal_cache())
            self._draft = stack.enter_context(drafting(self._target, self.path))
            self._dataset = rasterio.open(
                self._draft,
                "w",
                driver="GTiff",
                height=self.grid.height,
                width=self.grid.width,
                count=len(self._names),
                dtype="float32",
                nodata=np.nan,
                transform=self.grid.transform,
                crs=self.grid.crs,
                tiled=True,
                blockxsize=BLOCK,
                blockysize=BLOCK,
                interleave="pixel" if self._cog else "band",  # A COG inherits this, and is valid only by pixel.
                bigtiff="if_safer",
                **_COMPRESSION[self._compress],
            )
            stack.callback(self._abandon)
            self._dataset.descriptions, self._dataset.units = self._names, self._units
            self._thread = ThreadPoolExecutor(1, "sharpnet-writer")
            stack.callback(self._thread.shutdown, cancel_futures=True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            if kind is None:
                with self._reporting():
                    self._finish()

    def update_tags(self, tags: Mapping[str, object]) -> None:
        self._tags.update(tags)

    def write(self, window: Window, array: Pixels) -> None:
        """Write a (band, y, x) array. It is copied, so the caller may reuse it."""
        if array.shape != (len(self._names), *window.shape) or window.clip(self.grid.window) != window:
            raise ValueError(f"Cannot write {array.shape} to {window} of {len(self._names)} x {self.grid.shape}.")
        # A compressed block that is written twice takes space twice, so GDAL is given whole blocks only.
        start = window._replace(top=window.top // BLOCK * BLOCK, left=window.left // BLOCK * BLOCK)
        whole = []
        for tile in start.tiles(BLOCK):
            block = Window(tile.top, tile.left, tile.top + BLOCK, tile.left + BLOCK).clip(self.grid.window)
            part = block.clip(window)
            piece = array[:, *part.within(window).slices]
            if part == block:
                whole.append((block, np.array(piece, np.float32, order="C")))
                continue
            pixels, filled = self._partial.pop(block, None) or (np.full((len(array), *block.shape), np.nan, "f4"), 0)
            pixels[:, *part.within(block).slices] = piece
            if filled + piece.size < pixels.size:
                self._partial[block] = pixels, filled + piece.size
            else:
                whole.append((block, pixels))
        with self._reporting():
            self._submit(whole)

    def _submit(self, blocks: list[tuple[Window, Pixels]]) -> None:
        if blocks and not self._has_header:
            # GDAL writes the CRS with the first block. On a new thread it would open PROJ's database for that.
            self._store(blocks[:1])
            blocks, self._has_header = blocks[1:], True
        if blocks:
            self._queue.append((self._thread.submit(self._store, blocks), sum(pixels.nbytes for _, pixels in blocks)))
        while self._queue and (self._queue[0][0].done() or sum(size for _, size in self._queue) > _QUEUE_BYTES):
            self._queue[0][0].result()  # A failure stays at the head of the queue, so the file is never finished.
            self._queue.popleft()

    def _store(self, blocks: list[tuple[Window, Pixels]]) -> None:
        for block, pixels in blocks:
            self._dataset.write(pixels, window=((block.top, block.bottom), (block.left, block.right)))

    def _finish(self) -> None:
        self._submit([(block, pixels) for block, (pixels, _) in self._partial.items()])
        for job, _ in self._queue:
            job.result()
        tags = {key: without_secrets(str(value)) for key, value in self._tags.items() if value is not None}
        self._dataset.update_tags(**tags | {FORMAT_TAG: str(FORMAT)})
        self._dataset.close()
        self._verify(self._draft)
        finished = self._to_cog() if self._cog else self._draft
        publish(finished, self._target)
        for suffix in _SIDECARS:
            for name in {self._target, self.path}:
                Path(f"{name}{suffix}").unlink(missing_ok=True)
        with suppress(FileNotFoundError):  # GDAL puts a CRS that GeoTIFF cannot express in a sidecar.
            os.replace(f"{finished}.aux.xml", f"{self._target}.aux.xml")

    def _to_cog(self) -> Path:
        cog = Path(f"{self._draft}-cog")
        coding = {} if self._compress == "none" else {"level": 1}
        rasterio.shutil.copy(
            self._draft,
            cog,
            driver="COG",
            compress=self._compress.upper(),
            blocksize=BLOCK,
            overview_resampling="average",
            bigtiff="if_safer",
            num_threads="all_cpus",
            **coding,
        )
        self._verify(cog)
        return cog

    def _verify(self, path: Path) -> None:
        """GDAL does not report a failure while it closes a file, so check that every block reached the disk."""
        size = path.stat().st_size
        with rasterio.open(path) as written:
            for band in written.indexes:
                for tile in self.grid.window.tiles(BLOCK):
                    block = f"{tile.left // BLOCK}_{tile.top // BLOCK}"
                    offset, length = (
                        int(written.get_tag_item(f"BLOCK_{item}_{block}", "TIFF", band) or 0)
                        for item in ("OFFSET", "SIZE")
                    )
                    if not (offset and length and offset + length <= size):
                        raise write_failure(self.path, "the file is incomplete")
            if written.crs is None or FORMAT_TAG not in written.tags():
                raise write_failure(self.path, "its header is incomplete")

    def _abandon(self) -> None:
        with suppress(*GDAL_ERRORS):
            self._dataset.close()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (*GDAL_ERRORS, OSError) as error:
            raise write_failure(self.path, reason(error)) from error
