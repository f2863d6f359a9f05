"""The job that a trainer is called with."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

from sharpnet.data import Degradation, Source
from sharpnet.footprint import Law
from sharpnet.io.database import Header, peek
from sharpnet.utils.fingerprint import file_digest

Item = TypeVar("Item")


@dataclass(frozen=True)
class Job:
    """The images, the settings and the output path of one training.

    A trainer learns from ``sources`` at ``factor``, writes ``out``, and returns the options that load that file.
    """

    name: str
    """The method's name."""
    method: dict[str, Any]
    """The method's config, for `sharpnet.config.catalog.build`."""
    sources: list[Source]
    """The images to learn from. Those that ``base`` has seen are not among them."""
    held_out: list[Source]
    """The sources that are marked ``val``: for checking, never for learning."""
    factor: float
    degradation: Degradation
    seed: int
    device: torch.device
    out: Path
    work: Path
    """A folder for checkpoints. It outlives a kill. Other settings or sources get another folder."""
    base: Path | None = None
    """An earlier database of the same method, factor and footprint, to extend. It may be the same file as ``out``."""
    progress: bool = False
    say: Callable[[str], None] = lambda line: None
    """Call it with a line to show to the user and to keep in the summary."""

    @property
    def logs(self) -> Path:
        """The folder for the training's logs and pictures, beside ``out``."""
        return self.out.with_name(f"{self.out.stem}.logs")

    def each(self, items: Sequence[Item], name: str, unit: str = "image") -> Iterable[Item]:
        """Iterate over ``items``, with a progress bar called ``name`` if the user wants one."""
        from tqdm import tqdm

        return tqdm(items, name, unit=unit, leave=False, delay=1, disable=None if self.progress else True)

    def header(self, pixel_size: float, law: Law, **extra: Any) -> Header:
        """Return the header for the trained database. It lists the sources of ``base`` and of this job."""
        earlier = [] if self.base is None else peek(self.base).sources
        footprint = {"law": law, **blur_of(self.degradation)}
        seen = [*earlier, *map(describe, self.sources)]
        return Header(self.name, float(self.factor), footprint, float(pixel_size), seen, extra)


def blur_of(degradation: Degradation) -> dict[str, Any]:
    """Return a degradation's blur, as a database header records it."""
    return {"psf": degradation.psf, "width": degradation.blur.width}


def describe(source: Source) -> dict[str, Any]:
    """Return a source as a database header records it. The hash recognises it again under any name."""
    digest = hashlib.sha256(source.name.encode()).hexdigest() if source.fine is None else file_digest(source.fine)
    return {"name": source.name, "date": source.date, "sha256": digest}
