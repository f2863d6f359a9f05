"""The folder of a site's inputs, which is also the cache of its downloads."""

import json
import shutil
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path
from typing import Any

import rasterio

from sharpnet._version import __version__
from sharpnet.batch import resume
from sharpnet.errors import SharpnetError, listening, warn
from sharpnet.io.discovery.series_folder import DESCRIPTION, FORMAT
from sharpnet.io.raster.gdal import GDAL_ERRORS, open_dataset
from sharpnet.io.raster.output import write_raster
from sharpnet.io.raster.remote import AccessRefusedError, UnreachableError
from sharpnet.stac.catalogs import Role
from sharpnet.stac.compose import clear_pixels, compose
from sharpnet.stac.plan import Download, Plan
from sharpnet.stac.search import Searcher
from sharpnet.stac.site import Site
from sharpnet.stac.transfer import copy_items
from sharpnet.utils.atomic import atomic_path, write_failure
from sharpnet.utils.fingerprint import digest
from sharpnet.utils.output_folder import RECORDS, OutputFolder
from sharpnet.utils.paths import PathLike, file_name
from sharpnet.utils.progress import bar

THREADS = 8

_ITEMS_TAG = "SHARPNET_ITEMS"
_FLAGS = {"resolution": "--resolution", "crs": "--area", "bounds": "--area", "night": "--night"}
_MOST_FAILURES = 12  # So many in a row mean that the server is at fault, and not a scene.
_LEAST_CLEAR = 0.01  # The share of a fine image that makes it worth keeping.


class InputFolder:
    """A folder of one site's inputs: ``coarse``, ``fine`` and ``guides``, each with a file for each day."""

    def __init__(self, path: PathLike, site: Site, night: bool) -> None:
        self._folder = OutputFolder(path, "fetch", site.file)
        self.path = self._folder.path
        self._folder.check(DESCRIPTION)
        grid = site.grid.crop(site.inner)
        self._identity = {"crs": grid.crs.to_string(), "bounds": list(grid.bounds), "resolution": grid.pixel_size}
        self._identity["night"] = night
        self._earlier = self._read_description()

    @property
    def sensor(self) -> str | None:
        """The coarse sensor of an earlier run in this folder."""
        return self._earlier.get("coarse_sensor")

    def pending(self, plan: Plan) -> list[Download]:
        """Return the downloads that no earlier run completed. Refuse if one would replace another's file."""
        if self.sensor not in (None, plan.sensor):
            raise SharpnetError(f"{self.path} holds images of {self.sensor}, not {plan.sensor}. Give another folder.")
        waiting = [download for download in plan.downloads if self._record(download) is None]
        for path in (self.path / download.name for download in waiting):
            if path.exists() and not _is_fetched(path):
                raise SharpnetError(f"{path} would be replaced, but fetch did not write it. Move it elsewhere.")
        return waiting

    def files(self, plan: Plan, role: Role) -> dict[Download, Path]:
        """Return the files of a role's downloads, without those that were all cloud or have failed."""
        return {each: self.path / each.name for each in plan.of(role) if (self._record(each) or {}).get("clear")}

    def fill(self, plan: Plan, searcher: Searcher, progress: bool) -> dict[Download, str]:
        """Make the files that are pending, several at a time. Return the reason for each that failed."""
        scratch = self.path / RECORDS / "scratch"
        with self._folder.writing(DESCRIPTION), ExitStack() as stack:
            waiting = self.pending(plan)
            self._write_description(plan)
            try:
                paths = [self.path / download.name for download in plan.downloads]
                for folder in {path.parent for path in paths}:
                    (folder / RECORDS).mkdir(parents=True, exist_ok=True)
                    stack.enter_context(resume.without_drafts(folder, paths))
                most_failures = min(_MOST_FAILURES, len(plan.downloads))
                failed = self._make_all(waiting, searcher, scratch, most_failures, progress)
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        for download, reason in list(failed.items())[:_MOST_FAILURES]:
            warn(f"{download.name} was left out, and a rerun will try it again. {reason}")
        if len(failed) > _MOST_FAILURES:
            warn(f"{len(failed) - _MOST_FAILURES:,} more files were left out.")
        return failed

    def _make_all(
        self, downloads: Sequence[Download], searcher: Searcher, scratch: Path, most_failures: int, progress: bool
    ) -> dict[Download, str]:
        failed, in_a_row, decoding = {}, 0, threading.Lock()
        pool = ThreadPoolExecutor(THREADS, "sharpnet-download")
        try:
            work = {pool.submit(copy_context().run, self._make, d, searcher, scratch, decoding): d for d in downloads}
            done = as_completed(work)
            for future in bar(done, len(work), "Downloading", "file") if progress else done:
                if (error := future.result()) is not None:
                    failed[work[future]] = str(error)
                in_a_row = in_a_row + 1 if isinstance(error, UnreachableError | AccessRefusedError) else 0
                if in_a_row == most_failures:
                    raise SharpnetError(f"{in_a_row} downloads in a row failed. {error} What came before is kept.")
        finally:
            pool.shutdown(cancel_futures=True)
        return failed

    def _make(
        self, download: Download, searcher: Searcher, scratch: Path, decoding: threading.Lock
    ) -> SharpnetError | None:
        """Make one file. A fault of its items is returned, and one of the disk is raised."""
        path, site = self.path / download.name, searcher.site
        own = scratch / file_name(download.name)
        try:
            with rasterio.Env():
                copies = copy_items(download.items, site.grid, own, searcher.renew)
                with decoding, listening([]):  # One at a time bounds the memory, and netCDF allows no more.
                    raster = compose(download.role, copies, site, searcher.night)
        except SharpnetError as error:
            return type(error)(str(error).replace(f"{own}/", ""))
        except (OSError, *GDAL_ERRORS) as error:
            raise write_failure(self.path, getattr(error, "strerror", None) or "a write failed") from None
        finally:
            shutil.rmtree(own, ignore_errors=True)
        clear = clear_pixels(raster) / raster.data[0].size if raster else 0
        clear = clear if download.role == "coarse" or clear >= _LEAST_CLEAR else 0
        if raster and clear:
            items = json.dumps([item.id for item in download.items])
            tags = {**(raster.tags or {}), _ITEMS_TAG: items, "TIFFTAG_SOFTWARE": f"sharpnet {__version__}"}
            write_raster(replace(raster, tags=tags), path)
        else:
            path.unlink(missing_ok=True)
        resume.write_record(path.parent, path, _key(download), {"clear": clear})
        return None

    def _record(self, download: Download) -> dict[str, Any] | None:
        path = self.path / download.name
        return resume.read_record(path.parent, path, _key(download))

    def _read_description(self) -> dict[str, Any]:
        """Return an earlier run's description, and refuse one of another site."""
        earlier: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            earlier = json.loads((self.path / DESCRIPTION).read_bytes())
        if earlier.get("format", FORMAT) > FORMAT:
            raise SharpnetError(f"{self.path} was written by a later sharpnet. Upgrade it, or give another folder.")
        for key, flag in _FLAGS.items():
            if earlier.get(key, self._identity[key]) != self._identity[key]:
                raise SharpnetError(f"{self.path} was made with another {flag}. Give the same, or another folder.")
        return earlier

    def _write_description(self, plan: Plan) -> None:
        credits = list(dict.fromkeys([*self._earlier.get("credits", ()), *plan.credits]))
        description = {"format": FORMAT, **self._identity, "coarse_sensor": plan.sensor, "credits": credits}
        with atomic_path(self.path / DESCRIPTION) as temporary:
            temporary.write_text(json.dumps(description, indent=1))


def _key(download: Download) -> str:
    """Return a key that changes with the items' versions, but not with their host or signatures."""
    return digest([FORMAT, [(item.id, item.version, list(item.addresses)) for item in download.items]])


def _is_fetched(path: Path) -> bool:
    with suppress(SharpnetError), open_dataset(str(path)) as dataset:
        return _ITEMS_TAG in dataset.tags()
    return False
