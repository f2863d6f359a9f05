"""What a plan is likely to cost in download, disk and time."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sharpnet.errors import SharpnetError
from sharpnet.io.formats.assets import RASTERS
from sharpnet.stac.folder import THREADS
from sharpnet.stac.plan import Download, Plan

_BLOCK = 512  # Servers send whole blocks of about so many pixels a side.
_SENT_BYTES, _KEPT_BYTES = 1.3, 3.0  # For a compressed value: as 16-bit counts, and as a float.
_OTHER_FILE_BYTES = 5e6
_BYTES_PER_SECOND, _SECONDS_PER_ASSET = 5e6, 0.6
_PIXELS_PER_SECOND = 300_000  # Of daily maps, on two CPU cores.
_MAP_BANDS = 2 * 2.1  # A value, its error and its flags, in the daily file and in the cube.


@dataclass(frozen=True)
class Estimate:
    """A rough cost of a run.

    Attributes:
        download: The bytes to receive.
        disk: The bytes to keep.
        seconds: The time, at 5 MB/s and on two CPU cores.
    """

    download: float
    disk: float
    seconds: float

    @classmethod
    def of(cls, plan: Plan, pending: Sequence[Download], days: int = 0) -> "Estimate":
        """Estimate the ``pending`` downloads of a plan, and so many ``days`` of maps."""
        grid, received, kept, assets = plan.site.grid, 0.0, 0.0, 0
        for download in pending:
            sides = [side * grid.pixel_size / download.source.metres for side in grid.shape]
            window = _SENT_BYTES * math.prod(side + _BLOCK for side in sides)
            for item in download.items:
                for key, name in item.file_names.items():
                    whole = not name.lower().endswith(RASTERS)
                    received += item.sizes.get(key, _OTHER_FILE_BYTES) if whole else window
                    assets += 1
            kept += _KEPT_BYTES * (6 * math.prod(grid.shape) if download.role == "guides" else math.prod(sides))
        pixels = days * math.prod(plan.site.inner.shape)
        seconds = received / _BYTES_PER_SECOND + assets * _SECONDS_PER_ASSET / THREADS + pixels / _PIXELS_PER_SECOND
        return cls(received, kept + pixels * _MAP_BANDS * _KEPT_BYTES, seconds)

    def check_disk(self, folder: Path) -> None:
        """Refuse a run that is sure not to fit on the disk of ``folder``."""
        existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if (free := shutil.disk_usage(existing).free) < self.disk / 2:
            raise SharpnetError(
                f"{folder} needs about {_size(self.disk)}, and its disk has {_size(free)} of free space. Choose "
                "another disk, a smaller --area or an earlier --end."
            )

    def __str__(self) -> str:
        minutes = max(round(self.seconds / 60), 1)
        time = f"{minutes} min" if minutes < 120 else f"{minutes / 60:.0f} h"
        return f"about {_size(self.download)} to download, {_size(self.disk)} of disk and {time}"


def _size(count: float) -> str:
    return f"{count / 1e6:,.0f} MB" if count < 1e9 else f"{count / 1e9:,.1f} GB"
