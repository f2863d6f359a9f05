"""Fill the template of a season's report, and write it."""

import base64
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from sharpnet.grid import Grid
from sharpnet.io.raster.source import Array
from sharpnet.season.report.frames import frame_shape, read_frame
from sharpnet.tasks.zonal.polygons import Fields
from sharpnet.utils.web_page import colour_table, write_page

_PAGE_BYTES = 16e6  # Before base64, which adds a third.
_LEAST_PICTURE_BYTES = 4e6
_MISSING = -32768
_ZERO = {"mean": 273.15, "standard_error": 0, "anomaly": 0, "observed_share": 0}


@dataclass(frozen=True)
class Report:
    """What a season's report shows.

    Attributes:
        title: The area's name.
        about: A line on the sensors.
        maps: Each day's file, or None for a day that failed.
        grid: Their grid.
        fields: The polygons.
        table: The columns that `sharpnet.zonal` gives for them.
        fine_days: The days that have a fine thermal image.
        notes: What went wrong or was left out.
        credits: A line for each provider.
        clear_sky: Whether the estimates had no background to see through cloud.
    """

    title: str
    about: str
    maps: Mapping[date, Path | None]
    grid: Grid
    fields: Fields
    table: Mapping[str, Array]
    fine_days: Collection[date]
    notes: Sequence[str]
    credits: Sequence[str]
    clear_sky: bool = True

    def write(self, path: Path, checks: Callable[[], Sequence[Mapping[str, Any]]]) -> None:
        """Write the page. The maps' pictures shrink as the days and the fields grow, so that it stays small.

        ``checks`` returns a row for each hidden fine date. It is called last, so it may wait for another thread.
        """
        days, curves = list(self.maps), self._curves()
        budget = max(_PAGE_BYTES - sum(map(len, curves.values())), _LEAST_PICTURE_BYTES) / len(days)
        shape = frame_shape(self.grid.shape, budget)
        frames = [file and read_frame(file, shape, budget) for file in self.maps.values()]
        data = {
            "days": [str(day) for day in days],
            "fine": [day in self.fine_days for day in days],
            "frames": frames,
            "shape": shape,
            "metres": self.grid.pixel_size * self.grid.width,
            "names": self.fields.names,
            "details": self._details(),
            "outlines": self._outlines(shape),
            "curves": {name: base64.b64encode(values).decode() for name, values in curves.items()},
            "colours": colour_table("inferno"),
        }
        observed = [frame["observed"] if frame else 0 for frame in frames]
        write_page(path, Path(__file__).parent, report=self, days=days, observed=observed, data=data, checks=checks())

    def _curves(self) -> dict[str, bytes]:
        """Return each column as (field, day) hundredths in 16 bits, with temperatures in Celsius."""
        found, made = {}, [file is not None for file in self.maps.values()]
        for name, zero in _ZERO.items():
            values = np.full((len(self.fields.names), len(made)), np.nan)
            values[:, made] = np.reshape(self.table[name], (len(values), -1)) - zero
            found[name] = (
                np.nan_to_num((100 * values).round().clip(-32767, 32767), nan=_MISSING).astype("<i2").tobytes()
            )
        return found

    def _details(self) -> list[str]:
        """Return each field's other properties as a line."""
        lines: list[list[str]] = [[] for _ in self.fields.names]
        for title, values in list(self.fields.properties.items())[:6]:
            for line, value in zip(lines, values, strict=True):
                if value not in (None, ""):
                    line.append(f"{title}: {value}"[:60])
        return [", ".join(line) for line in lines]

    def _outlines(self, shape: tuple[int, int]) -> list[str]:
        """Return each field as an SVG path, in the pixels of the pictures."""

        def to_picture(points: Array) -> Array:
            rows, cols = self.grid.locate(points[:, 0], points[:, 1], self.fields.crs)
            return np.column_stack([cols * shape[1] / self.grid.width, rows * shape[0] / self.grid.height])

        paths = [""] * len(self.fields.names)
        parts = shapely.simplify(shapely.transform(self.fields.parts, to_picture), 0.3)
        for ring, part in zip(*shapely.get_rings(parts, return_index=True), strict=True):
            corners = " ".join(f"{x:.1f},{y:.1f}" for x, y in shapely.get_coordinates(ring)[:-1])
            paths[self.fields.owners[part]] += f"M{corners}Z"
        return paths
