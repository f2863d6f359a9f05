"""The area of interest: a box, or the polygons of a GeoJSON file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.features import rasterize

from sharpnet.errors import SharpnetError
from sharpnet.grid import LONLAT, Grid, Window, project
from sharpnet.io.raster.source import BoolArray
from sharpnet.io.tables.read import read_text
from sharpnet.utils.nesting import parse_nested

AreaLike = str | os.PathLike[str] | Sequence[float] | Mapping[str, Any]
Box = tuple[float, float, float, float]
Polygon = list[NDArray[np.float64]]  # Rings of (point, 2), the outer one first.

_FORMS = "Give --area as west,south,east,north or as a GeoJSON file of polygons."


@dataclass(frozen=True)
class Area:
    """An area of interest. ``crs`` is None for a box that can only be in the output's CRS."""

    label: str
    box: Box
    crs: CRS | None
    polygons: tuple[Polygon, ...] = ()

    @classmethod
    def parse(cls, area: AreaLike) -> Area:
        area = getattr(area, "__geo_interface__", area)
        if isinstance(area, Mapping):
            return _from_geojson(area, "--area")
        if isinstance(area, os.PathLike) or (isinstance(area, str) and (os.path.exists(area) or "," not in area)):
            try:
                content = parse_nested(read_text(Path(area).expanduser()))
            except SharpnetError as error:
                raise SharpnetError(f"The area {error} {_FORMS}") from error
            except ValueError as error:
                raise SharpnetError(f"The area {area} is not GeoJSON ({error}). {_FORMS}") from error
            return _from_geojson(content, os.path.basename(area))
        return _from_box(area)

    @property
    def longitude(self) -> float | None:
        return (self.box[0] + self.box[2]) / 2 if self.crs == LONLAT else None

    def window(self, grid: Grid) -> Window:
        """The pixels of ``grid`` that the area reaches."""
        west, south, east, north = self.box
        transform = Affine(east - west, 0, west, 0, south - north, north)
        window = grid.overlap(Grid(1, 1, transform, self.crs or grid.crs))
        if window.empty and self.crs is not None and not self.polygons:
            window = grid.overlap(Grid(1, 1, transform, grid.crs))
        if self.polygons and not window.empty:
            x, y = np.vstack([polygon[0] for polygon in self.on(grid)]).T
            cols, rows = ~grid.transform * (x, y)
            window = window.clip(Window.around(rows, cols))
        if window.empty:
            raise SharpnetError(
                f"{self.label} ({', '.join(f'{side:.8g}' for side in self.box)}) lies outside the fine grid, which "
                f"covers {grid.describe_bounds()}. Give west,south,east,north with longitude first."
            )
        return window

    def on(self, grid: Grid) -> list[Polygon]:
        """The polygons in the grid's coordinates."""
        middle = float(grid.to_map(grid.height / 2, grid.width / 2)[0])
        placed = []
        for polygon in self.polygons:
            rings = [np.column_stack(project(self.crs, grid.crs, *_densify(ring).T)) for ring in polygon]
            rings = [ring[np.isfinite(ring).all(1)] for ring in rings]
            if len(rings[0]) >= 4:
                turns = round((rings[0][:, 0].mean() - middle) / 360) if grid.crs.is_geographic else 0
                placed.append([ring - (360 * turns, 0) for ring in rings if len(ring) >= 4])
        return placed


class Outline:
    """An area's polygons on a grid."""

    def __init__(self, area: Area, grid: Grid) -> None:
        self._grid = grid
        self._shapes = [{"type": "Polygon", "coordinates": [r.tolist() for r in rings]} for rings in area.on(grid)]

    def read(self, window: Window) -> BoolArray:
        """True at the pixels whose centre is inside."""
        transform = self._grid.crop(window).transform
        return rasterize(self._shapes, window.shape, transform=transform, dtype="uint8") != 0


def _from_box(area: Any) -> Area:
    try:
        west, south, east, north = (float(side) for side in (area.split(",") if isinstance(area, str) else area))
    except (TypeError, ValueError) as error:
        raise SharpnetError(f"--area is {area!r}, which is neither four numbers nor a file. {_FORMS}") from error
    lonlat = _in_degrees((west, south, east, north))
    if lonlat and east < west and east + 360 - west < 180:  # It crosses the antimeridian.
        east += 360
    if not (west < east and south < north and np.isfinite([west, south, east, north]).all()):
        raise SharpnetError(f"--area is {area!r}, which is an empty box. Give west,south,east,north in that order.")
    return Area("--area", (west, south, east, north), LONLAT if lonlat else None)


def _from_geojson(content: Any, label: str) -> Area:
    try:
        polygons = tuple(_polygons(content))
        crs = CRS.from_user_input(content["crs"]["properties"]["name"]) if content.get("crs") else LONLAT
    except (AttributeError, IndexError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise SharpnetError(f"{label} is not valid GeoJSON. {_FORMS}") from error
    points = np.vstack([polygon[0] for polygon in polygons]) if polygons else np.zeros((1, 2))
    (west, south), (east, north) = points.min(0).tolist(), points.max(0).tolist()
    if not (west < east and south < north):
        raise SharpnetError(f"{label} holds no polygon. {_FORMS}")
    if crs.is_geographic and not _in_degrees((west, south, east, north)):
        raise SharpnetError(
            f"{label} is not in longitude and latitude, and names no other CRS. Export it in EPSG:4326."
        )
    return Area(label, (west, south, east, north), LONLAT if crs.to_string() == "OGC:CRS84" else crs, polygons)


def _polygons(node: Mapping[str, Any] | None) -> Iterator[Polygon]:
    if node is None:
        return
    if node["type"] in ("Polygon", "MultiPolygon"):
        for rings in [node["coordinates"]] if node["type"] == "Polygon" else node["coordinates"]:
            if rings:
                yield [np.array([*ring, ring[0]], dtype=float)[:, :2] for ring in rings]
    for child in [*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")]:
        yield from _polygons(child)


def _in_degrees(box: Box) -> bool:
    return all(-180 <= x <= 360 for x in box[::2]) and all(-90 <= y <= 90 for y in box[1::2])


def _densify(ring: NDArray[np.float64]) -> NDArray[np.float64]:
    """Add points to a ring's long sides, which bend in another projection."""
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(ring, axis=0).T))]
    places = np.union1d(along, np.linspace(0, along[-1], 256))
    return np.column_stack([np.interp(places, along, axis) for axis in ring.T])
