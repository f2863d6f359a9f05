"""Folders in which a command chooses the file names. It replaces only what it wrote there itself."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sharpnet.errors import SharpnetError
from sharpnet.utils.atomic import atomic_path, check_output, locked, reporting_full_disk
from sharpnet.utils.fingerprint import file_digest
from sharpnet.utils.paths import PathLike, files_behind

RECORDS = ".sharpnet"
"""The hidden folder that holds the lock, and each command's list of the files that it wrote."""

_FORMAT = 1
# How to know a command's folder that has no list, as from release 0.1.0: by a file, and some bytes in it.
_SIGNS = {
    "batch": ("summary.csv", b"name,date,status,reason,result"),
    "benchmark": ("report.html", b", PyTorch "),
    "demo": ("demo.png", b"Matplotlib"),
    "sweep": ("runs/*/run.json", b'"sharpnet"'),
    "validate": ("validation.json", b'"sharpnet"'),
}


class OutputFolder:
    """A folder that the user named, and that ``command`` fills with files of its own naming.

    Args:
        path: The folder, which need not exist yet.
        command: The writer. One command never replaces another's files.
        inputs: The run's inputs, as `files_behind` takes them.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = OutputFolder(name, "example")
    ...     with folder.writing("notes.txt"):
    ...         _ = (folder.path / "notes.txt").write_text("first")
    ...     folder.check("notes.txt")  # It passes, since the file is the command's own.
    """

    def __init__(self, path: PathLike, command: str, inputs: object = ()) -> None:
        self.path, self._command, self._inputs = Path(path).expanduser(), command, inputs
        self._list = self.path / RECORDS / f"{command}.files"

    def check(self, *patterns: str) -> None:
        """Refuse if a file that matches the glob ``patterns`` is an input, or is not as this command wrote it."""
        if self.path.exists() and not self.path.is_dir():
            raise SharpnetError(f"{self.path} is a file, but {self._command} writes a folder. Give a folder.")
        written = self._read()
        inputs, signed = files_behind(self._inputs), written is None and self._has_sign()
        for pattern in patterns:
            unfinished = written is not None and written.get(pattern, "") is None
            for name, file in self._matches(pattern).items():
                check_output(file, inputs & {file.resolve()})
                own = signed if written is None else unfinished or written.get(name) == file_digest(file)
                if not own and file.stat().st_size:
                    cause = "it has been changed" if name in (written or {}) else f"{self._command} did not write it"
                    raise SharpnetError(f"{file} would be replaced, but {cause}. Move it, or choose another folder.")

    @contextmanager
    def writing(self, *patterns: str) -> Iterator[None]:
        """Check the ``patterns``, make and lock the folder, and record the files that match when the block ends.

        A folder that this makes is removed again if nothing is written into it.
        """
        self.check(*patterns)
        with ExitStack() as stack:
            if not self.path.exists():
                stack.callback(_remove_if_empty, self.path)
            stack.enter_context(locked(self.path / RECORDS, self.path))
            stack.enter_context(reporting_full_disk(self.path))
            earlier = {name: digest for name, digest in (self._read() or {}).items() if name not in patterns}
            self._write(earlier | dict.fromkeys(patterns))
            stack.callback(self._record, earlier, patterns)
            yield

    def _record(self, earlier: dict[str, str | None], patterns: Sequence[str]) -> None:
        files = {name: file for pattern in patterns for name, file in self._matches(pattern).items()}
        if not (earlier or files):
            self._list.unlink(missing_ok=True)
            return
        with suppress(SharpnetError):  # On a full disk the patterns stay listed, as after a kill.
            self._write(earlier | {name: file_digest(file) for name, file in files.items()})

    def _matches(self, pattern: str) -> dict[str, Path]:
        with suppress(OSError):  # Such as a name that is too long, which the write itself reports.
            return {file.relative_to(self.path).as_posix(): file for file in self.path.glob(pattern) if file.exists()}
        return {}

    def _has_sign(self) -> bool:
        pattern, sign = _SIGNS.get(self._command, (None, b""))
        with suppress(OSError):
            return pattern is not None and any(sign in file.read_bytes() for file in self.path.glob(pattern))
        return False

    def _read(self) -> dict[str, str | None] | None:
        """Return the SHA-256 of each file that was written. A pattern whose run did not end is listed with None."""
        try:
            record = json.loads(self._list.read_bytes())
            later, files = record["format"] > _FORMAT, dict(record.get("files", {}))
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            return None
        if later:
            raise SharpnetError(f"{self._list} was written by a later sharpnet. Upgrade it, or choose another folder.")
        return files

    def _write(self, files: dict[str, str | None]) -> None:
        with atomic_path(self._list) as temporary:
            temporary.write_text(json.dumps({"format": _FORMAT, "files": files}))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
