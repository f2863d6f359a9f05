"""The files of a folder, a tar archive or a zip archive, alike. Nothing is ever written under a member's own name."""

from __future__ import annotations

import lzma
import shutil
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.formats.bands import RasterFile
from sharpnet.io.raster.source import Array, BoolArray, RasterSource

RASTERS = (".tif", ".tiff", ".jp2")

_TARS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_TEXTS = (".txt", ".xml", ".json")
_MOST_TEXT = 4 << 20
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
class Member:
    """One file, and the opener of its band. ``inner`` is its path in ``archive``, if ``file`` is one."""

    file: Path
    inner: str = ""
    archive: _Archive | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        return PurePosixPath(self.inner).name if self.archive else self.file.name

    @property
    def label(self) -> str:
        return f"{self.name} in {self.file.name}" if self.archive else self.name

    def text(self) -> str:
        with _reporting(self.file):
            if self.archive:
                data = self.archive.read(self.inner)
            else:
                with self.file.open("rb") as file:
                    data = file.read(_MOST_TEXT)
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")

    def __call__(self, stack: ExitStack) -> RasterSource:
        if self.archive is None:
            return RasterFile(self.file)(stack)
        name = self.archive.locate(self.inner, stack)
        try:
            source = RasterFile(name)(stack)
        except SharpnetError as error:
            raise SharpnetError(
                f"{self.label} is damaged, or not a georeferenced band. Download the archive again."
            ) from error
        source.label, source.path = self.label, self.file
        return _Verified(source, partial(self.archive.verify, self.inner))


class _Verified(RasterSource):
    """A band that is checked before its first pixel is read. Its header alone costs nothing."""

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


def members(path: Path, depth: int = 0) -> list[Member]:
    """The files in an archive, or in a folder and ``depth`` levels below it. Hidden ones are left out."""
    if is_archive(path):
        status = path.stat()
        archive = _archive(path.absolute(), (status.st_ino, status.st_size, status.st_mtime_ns))
        found = [Member(path, inner, archive) for inner in archive.names]
    else:
        with _reporting(path):
            entries = sorted(path.iterdir())
        found = [Member(entry) for entry in entries if entry.is_file()]
        below = [entry for entry in entries if depth and entry.is_dir()]
        found += [member for entry in below for member in members(entry, depth - 1)]
    return [member for member in found if not member.name.startswith(".")]


def files(used: Sequence[Member | None]) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(member.file for member in used if member is not None))


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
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
    with _reporting(path):
        return _Archive(path)


class _Archive:
    """A zip or plain tar is read in place. A compressed tar's rasters go to a scratch folder in one pass."""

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
                        self._texts[entry.name] = content.read(_MOST_TEXT)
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
            return file.read(_MOST_TEXT)

    def verify(self, inner: str) -> None:
        """GDAL skips a zip's checksums. A compressed tar's was seen when it was listed, and a plain tar has none."""
        if self._zip and inner not in self._sound:
            with _reporting(self._path), zipfile.ZipFile(self._path) as archive, archive.open(inner) as file:
                while file.read(1 << 20):
                    pass
            self._sound.add(inner)

    def locate(self, inner: str, stack: ExitStack) -> str:
        """GDAL's name for a member, good until ``stack`` closes."""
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
