"""Output files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sharpnet.errors import SharpnetError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, protect: Iterable[object] = ()) -> Path:
    """Refuse an output that cannot be written or is one of the files ``protect``. Returns its path, links resolved."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        folder, exists = target.is_dir() or os.fspath(path).endswith(("/", os.sep)), target.exists()
    except OSError as error:
        raise SharpnetError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    if folder:
        raise SharpnetError(f"Cannot write {path}: it is a folder. Give a file name, such as {Path(path, 'out.tif')}.")
    if not target.parent.is_dir():
        raise SharpnetError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if exists:
        if not target.is_file():
            raise SharpnetError(f"Cannot write {path}: it is not a regular file. Choose another name.")
        if any(isinstance(p, str | os.PathLike) and os.path.exists(p) and target.samefile(p) for p in protect):
            raise SharpnetError(f"Cannot write {path}: it is one of the inputs. Choose another name.")
        if not os.access(target, os.W_OK):
            raise SharpnetError(f"Cannot write {path}: the file is read-only. Choose another name.")
    probe = temporary_beside(target)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise SharpnetError(
            f"Cannot write {path}: the folder {target.parent} is not writable ({error.strerror}). Choose another."
        ) from error
    return target


def temporary_beside(target: Path) -> Path:
    """An unused hidden name in the same folder, so that renaming it to ``target`` is atomic."""
    return target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path with the same suffix. It becomes ``path`` if the block succeeds, and is removed if not."""
    target = check_output(path)
    temporary = Path(f"{temporary_beside(target)}{Path(path).suffix}")
    try:
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        raise write_failure(path, error.strerror or str(error)) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_failure(path: PathLike, cause: str) -> SharpnetError:
    return SharpnetError(
        f"Writing {path} failed ({cause}). Check the free space on the disk, or choose another folder."
    )
