"""The files in a tar or zip archive as assets. Nothing is ever unpacked under the name that the archive gives."""

from __future__ import annotations

import lzma
import shutil
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.formats.assets import MOST_TEXT, RASTERS, Asset
from sharpnet.io.raster.source import Array, BoolArray, RasterSource

_TARS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_TEXTS = (".txt", ".xml", ".json")
_MOST_MEMBERS = 100_000
_ERRORS = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)


@dataclass(frozen=True)
class _ArchivedAsset(Asset):
    """An asset at the path ``inner`` of the archive at ``path``."""

    path: Path
    inner: str
    archive: _Archive = field(compare=False)

    @property
    def file(self) -> Path:
        return self.path

    @property
    def label(self) -> str:
        return f"{self.name} in {self.path.name}"

    def open(self, stack: ExitStack) -> RasterSource:
        return _Verified(super().open(stack), partial(self.archive.verify, self.inner))

    def _opened(self, opener: Callable[[str], Any], stack: ExitStack) -> Any:
        address = self.archive.locate(self.inner, stack)
        try:
            return opener(address)
        except SharpnetError as error:
            raise SharpnetError(
                f"{self.label} is damaged, or not a georeferenced band. Download the archive again."
            ) from error

    def head(self, size: int) -> bytes:
        with reporting(self.path):
            return self.archive.read(self.inner)[:size]


class _Verified(RasterSource):
    """A band in an archive whose checksum is verified when its first pixel is read."""

    def __init__(self, source: RasterSource, verify: Callable[[], None]) -> None:
        super().__init__(source.label, source.grid, source.bands, source.dtype, source.tags, "", source.path)
        self._source, self._verify = source, verify

    def expect_sweep(self, budget: int) -> None:
        self._source.expect_sweep(budget)

    def read_valid(self, window: Window) -> BoolArray | None:
        return self._source.read_valid(window)

    def _read(self, window: Window) -> Array:
        self._verify()
        return self._source.read(window)


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith((".zip", *_TARS)) and path.is_file()


def list_archive(path: Path) -> list[Asset]:
    """List the visible files in an archive, at any depth."""
    status, system = path.stat(), "vsizip" if path.suffix.lower() == ".zip" else "vsitar"
    archive = _archive(path.absolute(), (status.st_ino, status.st_size, status.st_mtime_ns))
    return [
        _ArchivedAsset(name, f"/{system}/{{{path.absolute()}}}/{inner}", path, inner, archive)
        for inner in archive.names
        if not (name := PurePosixPath(inner).name).startswith(".")
    ]


@contextmanager
def reporting(path: Path) -> Iterator[None]:
    """Turn the errors of reading a folder or an archive into a `SharpnetError` that names it."""
    try:
        yield
    except SharpnetError:
        raise
    except PermissionError as error:
        raise SharpnetError(f"{path} cannot be read: permission denied. Change its permissions.") from error
    except _ERRORS as error:
        cause = " ".join(str(error).split(":")[0].split())[:80]
        raise SharpnetError(f"{path} is truncated or damaged ({cause}). Download it again.") from error


@lru_cache(maxsize=8)
def _archive(path: Path, _version: tuple[int, ...]) -> _Archive:
    with reporting(path):
        return _Archive(path)


class _Archive:
    """An archive's index. A zip or plain tar is read in place, and a compressed tar is unpacked to scratch."""

    def __init__(self, path: Path) -> None:
        self._path, self._zip = path, path.suffix.lower() == ".zip"
        self._entries: dict[str, tarfile.TarInfo] = {}
        self._texts: dict[str, bytes] = {}
        self._sound: set[str] = set()
        self._lock, self._users, self._scratch = threading.Lock(), 0, ""
        if self._zip:
            with zipfile.ZipFile(path) as archive:
                self.names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
            return
        with path.open("rb") as file:
            self._packed = file.read(6).startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ"))
        with tarfile.open(path) as tar:
            for count, entry in enumerate(tar):
                if count > _MOST_MEMBERS:
                    raise SharpnetError(f"{path} holds over {_MOST_MEMBERS:,} files. Give the archive of one product.")
                if entry.isreg() and not entry.issparse():
                    self._entries[entry.name] = entry
                    if entry.name.lower().endswith(_TEXTS) and (content := tar.extractfile(entry)):
                        self._texts[entry.name] = content.read(MOST_TEXT)
            # tarfile takes a cut or damaged header for the end, which would hide the files after it.
            assert tar.fileobj is not None
            tar.fileobj.seek(tar.offset)
            if tar.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise EOFError("its list of files breaks off")
            while self._packed and tar.fileobj.read(1 << 20):  # The checksum comes last.
                pass
        self.names = list(self._entries)

    def read(self, inner: str) -> bytes:
        if not self._zip:
            return self._texts.get(inner, b"")
        with zipfile.ZipFile(self._path) as archive, archive.open(inner) as file:
            return file.read(MOST_TEXT)

    def verify(self, inner: str) -> None:
        """Check a zip member's checksum, which GDAL skips. A compressed tar was checked when it was listed."""
        if self._zip and inner not in self._sound:
            with reporting(self._path), zipfile.ZipFile(self._path) as archive, archive.open(inner) as file:
                while file.read(1 << 20):
                    pass
            self._sound.add(inner)

    def locate(self, inner: str, stack: ExitStack) -> str:
        """Return the name under which GDAL opens a member, valid until ``stack`` closes."""
        if self._zip:
            return f"/vsizip/{{{self._path}}}/{inner}"
        if not self._packed:
            return f"/vsisubfile/{self._entries[inner].offset_data}_{self._entries[inner].size},{self._path}"
        with self._lock:
            if not self._users:
                self._unpack()
            self._users += 1
        stack.callback(self._release)
        return self._copy(inner)

    def _copy(self, inner: str) -> str:
        return str(Path(self._scratch, f"{self.names.index(inner)}.tif"))

    def _unpack(self) -> None:
        wanted = [entry for name, entry in self._entries.items() if name.lower().endswith(RASTERS)]
        size, parent = sum(entry.size for entry in wanted), tempfile.gettempdir()
        remedy = "Free some space there, set TMPDIR to another folder, or unpack the archive yourself."
        if size > shutil.disk_usage(parent).free:
            raise SharpnetError(f"{self._path} needs {size / 1e9:.3g} GB in {parent} to be read. {remedy}")
        self._scratch = tempfile.mkdtemp(prefix="sharpnet-")
        with ExitStack() as undo:
            undo.callback(shutil.rmtree, self._scratch, ignore_errors=True)
            try:
                with tarfile.open(self._path) as tar:
                    for entry in sorted(wanted, key=lambda entry: entry.offset):
                        content = tar.extractfile(entry)
                        assert content is not None
                        with open(self._copy(entry.name), "wb") as copy:
                            shutil.copyfileobj(content, copy)
            except _ERRORS as error:
                raise SharpnetError(f"Cannot unpack {self._path} in {parent} ({error}). {remedy}") from error
            undo.pop_all()

    def _release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                shutil.rmtree(self._scratch, ignore_errors=True)
