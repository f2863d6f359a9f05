"""The options that say how a run's files are read, and which fine grid they go onto."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from sharpnet.io.decode.image import Overrides
from sharpnet.utils.paths import PathLike


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """The reading options of `sharpnet.sharpen`, which describes each of them."""

    factor: float | None = None
    resolution: float | None = None
    native: float | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None
    like: Any = None
    area: Any = None
    mask: Any = None
    units: str | None = None
    layer: str | None = None
    date: Any = None
    quality: Literal["relaxed", "strict", "none"] | None = None
    mask_water: bool | None = None
    roles: str | Sequence[str | None] | None = None
    categorical: PathLike | Sequence[PathLike] | None = None

    @property
    def overrides(self) -> Overrides:
        """What the user said the coarse image's stored numbers mean."""
        return Overrides(self.units, self.scale, self.offset, self.nodata)

    @property
    def screening(self) -> dict[str, Any]:
        """The keywords that choose which of a product's pixels are masked."""
        return {"quality": self.quality, "mask_water": self.mask_water}

    @property
    def sets_grid(self) -> bool:
        """Whether an option chooses the fine grid."""
        return not (self.factor is None and self.resolution is None and self.like is None)
