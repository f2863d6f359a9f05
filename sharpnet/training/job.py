"""What a trainer is given."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

from sharpnet.data import Degradation, Source
from sharpnet.errors import SharpnetError
from sharpnet.footprint import Law
from sharpnet.io.database import Header, peek

Item = TypeVar("Item")


@dataclass(frozen=True)
class Job:
    name: str
    """The method's."""
    method: dict[str, Any]
    """Its config, for `sharpnet.config.catalog.build`."""
    sources: list[Source]
    """What to learn from. Those that ``base`` has seen are not among them."""
    held_out: list[Source]
    """The sources that are marked ``val``: for checking, never for learning."""
    factor: float
    degradation: Degradation
    seed: int
    device: torch.device
    out: Path
    work: Path
    """A folder for checkpoints. It outlives a kill, and is emptied when the settings or the sources change."""
    base: Path | None = None
    """An earlier database of the same method, factor and footprint, to extend. It may be the same file as ``out``."""
    progress: bool = False
    say: Callable[[str], None] = lambda line: None
    """Takes a line for the user."""

    def each(self, items: Sequence[Item], name: str, unit: str = "image") -> Iterable[Item]:
        """The items, with a progress bar if one is wanted."""
        from tqdm import tqdm

        return tqdm(items, name, unit=unit, leave=False, delay=1, disable=None if self.progress else True)

    def header(self, pixel_size: float, law: Law, **extra: Any) -> Header:
        """The result's header, with the sources of ``base`` and of this job."""
        earlier = [] if self.base is None else peek(self.base).sources
        footprint = {"law": law, **blur_of(self.degradation)}
        seen = [*earlier, *map(describe, self.sources)]
        return Header(self.name, float(self.factor), footprint, float(pixel_size), seen, extra)


def blur_of(degradation: Degradation) -> dict[str, Any]:
    return {"psf": degradation.psf, "width": degradation.blur.width}


def describe(source: Source) -> dict[str, Any]:
    """A source as a database records it. The hash knows it again under any name."""
    digest = hashlib.sha256(source.name.encode())
    if source.fine is not None:
        try:
            with source.fine.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
        except OSError as error:
            raise SharpnetError(f"Cannot read {source.fine}: {error.strerror}. Restore it, or leave it out.") from error
    return {"name": source.name, "date": source.date, "sha256": digest.hexdigest()}
