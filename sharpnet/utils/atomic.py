"""Output files that appear whole or not at all, and never in place of an input."""

import errno
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sharpnet.errors import SharpnetError
from sharpnet.utils.paths import PathLike as PathLike
from sharpnet.utils.paths import files_behind

_NO_ROOM = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)]


def check_output(path: PathLike, protect: object = ()) -> Path:
    """Refuse an output that cannot be written, or is an input. Return its path, with links resolved.

    Args:
        path: The file to write.
        protect: The run's inputs, as `files_behind` takes them.
    """
    target, parent = Path(os.path.realpath(os.path.expanduser(path))), Path(path).parent
    try:
        folder, exists = target.is_dir() or os.fspath(path).endswith(("/", os.sep)), target.exists()
    except OSError as error:
        raise SharpnetError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    if folder:
        raise SharpnetError(f"Cannot write {path}: it is a folder. Give a file name, such as {Path(path, 'out.tif')}.")
    if not target.parent.is_dir():
        raise SharpnetError(f"Cannot write {path}: the folder {parent} does not exist. Create it first.")
    if exists:
        if not target.is_file():
            raise SharpnetError(f"Cannot write {path}: it is not a regular file. Choose another name.")
        if any(map(target.samefile, files_behind(protect))):
            raise SharpnetError(f"Cannot write {path}: it is one of the inputs, or part of one. Choose another name.")
        if not os.access(target, os.W_OK):
            raise SharpnetError(f"Cannot write {path}: the file is read-only. Choose another name.")
    probe = temporary_beside(target)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise SharpnetError(
            f"Cannot write {path}: its folder is not writable ({error.strerror}). Choose another."
        ) from error
    return target


def temporary_beside(target: Path) -> Path:
    """Return an unused hidden name in the same folder, so that renaming it to ``target`` is atomic."""
    return target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix. It becomes ``path`` if the block succeeds, and is removed if not."""
    target = check_output(path)
    try:
        with drafting(target, path) as draft:
            yield (temporary := Path(f"{draft}{Path(path).suffix}"))
            publish(temporary, target)
    except OSError as error:
        raise write_failure(path, error.strerror or str(error)) from error


@contextmanager
def drafting(target: Path, label: PathLike) -> Iterator[Path]:
    """Lock ``target``, and yield the path for its draft. Files that begin with that path are removed afterwards.

    The path is the same each time, so what a killed run left is removed too. ``label`` names the output in messages.
    """
    folder = target.with_name(f".{target.stem[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}.part")

    def clear() -> None:
        for path in folder.glob("draft*"):
            path.unlink(missing_ok=True)

    with locked(folder, label):
        clear()
        try:
            yield folder / "draft"
        finally:
            clear()


def publish(draft: Path, target: Path) -> None:
    """Move a finished draft to ``target``. It takes the permissions and the group of the file that it replaces."""
    with suppress(OSError):  # There may be no such file, or no permissions on this file system.
        shutil.copymode(target, draft)
        if hasattr(os, "chown"):
            os.chown(draft, -1, target.stat().st_gid)
    os.replace(draft, target)


@contextmanager
def locked(folder: Path, label: PathLike) -> Iterator[None]:
    """Make a hidden working folder for the output ``label``, and refuse other runs that ask for it meanwhile.

    A process that dies gives up the lock. The folder is removed at the end, if it is empty.
    """
    from filelock import FileLock, Timeout

    lock = FileLock(folder / "lock", timeout=0, thread_local=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(NotImplementedError):  # Some cluster file systems have no locks.
            lock.acquire()
    except Timeout as error:
        raise SharpnetError(f"Another run is writing to {label}. Wait for it, or choose another output.") from error
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise SharpnetError(f"Cannot write to {label}: {error.strerror}. Choose another place.") from error
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / "lock").unlink()
        lock.release()
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def reporting_full_disk(label: PathLike) -> Iterator[None]:
    """Turn a full disk into a plain error about the output ``label``, even if a library or a child process met it."""
    try:
        yield
    except SharpnetError:
        raise
    except Exception as error:
        if cause := next((words for words in _NO_ROOM if words in str(error)), None):
            raise write_failure(label, cause) from error
        raise


def write_failure(path: PathLike, cause: str) -> SharpnetError:
    """Return the error for an output that could not be written in full."""
    return SharpnetError(
        f"Writing {path} failed ({cause}). Check the free space on the disk, or choose another folder."
    )
