"""The keys of `sharpnet sweep` and `sharpnet train`, with their types and defaults."""

from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from sharpnet.errors import SharpnetError, unknown

if TYPE_CHECKING:
    from sharpnet.data import Source

FORMAT = 1
"""The format version of experiment files, and of everything that a sweep writes."""

OWN_TRAINER = "auto"
"""The trainer's ``_target_`` that stands for whichever trainer the method names."""


@dataclass
class Data:
    """The ``data.*`` keys: which scenes to use, and how to make pairs of them."""

    root: str = "simulated"
    """Anything that `sharpnet.data.find_sources` takes."""
    scenes: list[str] | None = None
    """Names to keep, with * for any text."""
    split: str | None = None
    train: str | None = None
    """What methods are trained on. By default a part of ``root``, which is then not scored."""
    target: str = "observed"
    """``observed``, or ``albedo``, which is made from each scene's bands by ``formula``."""
    formula: str = "landsat"
    guides: list[str] | None = None
    """The bands that methods get; by default all."""
    factor: float = 4.0
    psf: str = "box"
    """This key and those below are the arguments of `sharpnet.data.Degradation`."""
    width: float | None = None
    noise: float = 0.0
    shift: float = 0.0
    cover: float = 0.6

    @property
    def degradation(self) -> dict[str, Any]:
        """The keywords of `sharpnet.data.Degradation`."""
        return {"psf": self.psf, "width": self.width, "noise": self.noise, "shift": self.shift, "cover": self.cover}

    def select(self, sources: list["Source"], root: str, split: str | None) -> list["Source"]:
        """Return the sources in ``split`` whose names match ``scenes``. A split or name that finds none is refused."""
        if split is not None:
            if split not in (splits := sorted({source.split for source in sources if source.split})):
                raise unknown(f"split of {root}", split, splits)
            sources = [source for source in sources if source.split == split]
        names, kept = [source.name for source in sources], set[str]()
        for pattern in self.scenes or ():
            if not (matches := [name for name in names if name == pattern or fnmatchcase(name, pattern)]):
                raise unknown(f"scene of {root}", pattern, names)
            kept.update(matches)
        return [source for source in sources if source.name in kept or not self.scenes]


@dataclass
class Plot:
    """The ``plot.*`` keys: what a sweep's figures show."""

    kind: str = "auto"
    """``line``, ``heatmap`` or ``dots``."""
    x: str | None = None
    """The swept key along the horizontal axis. The others make the lines, or the heat map's rows."""
    metric: str = "ratio"
    zonal: list[str] = field(default_factory=list)
    """Zonal scores to draw as box plots, in a second figure."""
    format: str | None = None
    """``pdf`` or ``svg``, to write the figures for a paper too, with the paired differences and maps."""
    maps: list[str] = field(default_factory=list)
    """The scenes to map. By default the first."""


@dataclass
class Settings:
    """Every key of the composed config."""

    method: dict[str, Any] = field(default_factory=dict)
    """The method's config. Its keys, like the trainer's, are checked against the constructor of its ``_target_``."""
    trainer: dict[str, Any] = field(default_factory=dict)
    data: Data = field(default_factory=Data)
    seed: int = 0
    device: str = "auto"
    threads: int = 1
    """The threads of each run. It does not follow the machine, since sums round differently on other counts."""

    about: str = ""
    variants: dict[Any, dict[str, Any]] = field(default_factory=dict)
    """Labelled methods with options of their own. They are swept as the key ``variant``."""
    grid: dict[str, Any] = field(default_factory=dict)
    """Keys to sweep, each with a list of values."""
    columns: list[str] = field(default_factory=list)
    """More metrics for the printed table."""
    baseline: Any = None
    """The swept value, as ``VALUE`` or ``KEY:VALUE``, that the others are compared with. It may be a list of them."""
    plot: Plot = field(default_factory=Plot)
    format: int = FORMAT


def key_names() -> list[str]:
    """Return the dotted name of every typed key."""
    nested = [f"{name}.{entry.name}" for name, kind in (("data", Data), ("plot", Plot)) for entry in fields(kind)]
    return [*(entry.name for entry in fields(Settings)), *nested]


def check_format(found: object, what: object) -> None:
    """Refuse a format version that is newer than this sharpnet's."""
    if isinstance(found, int) and found > FORMAT:
        raise SharpnetError(f"{what} has format {found}, from a newer sharpnet. Upgrade to use it.")
