"""Read grids, coordinate reference systems and times by the CF conventions."""

import re
import warnings
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from sharpnet.errors import SharpnetError
from sharpnet.grid import EARTH_RADIUS, LONLAT, Grid, Window, true_crs
from sharpnet.io.formats.hdf import Container, Variable
from sharpnet.io.formats.hdf_bands import coding_of, windowed
from sharpnet.io.formats.product import Opener
from sharpnet.io.raster.source import Array
from sharpnet.utils.times import Acquisition
from sharpnet.utils.zones import find_zone

_AXES = {
    "X": r"x|xdim|lon|longitude|easting|projection_x(_angular)?_coordinate|degrees?_?e(ast)?",
    "Y": r"y|ydim|lat|latitude|northing|projection_y(_angular)?_coordinate|degrees?_?n(orth)?",
}
_DEGREES = r"lon|longitude|degrees?_?e(ast)?"
_METRES = {"km": 1000.0, "kilometer": 1000.0, "kilometers": 1000.0, "kilometre": 1000.0, "kilometres": 1000.0}
# Files use the names in each group for one another, and pyproj reads only one of them for each projection.
_ZONED_UNITS = re.compile(r"(.*?\d:\d\d?(?::\d\d?(?:\.\d*)?)?) *([-+A-Za-z].*)")
_SYNONYMS = (
    ("longitude_of_projection_origin", "longitude_of_central_meridian", "straight_vertical_longitude_from_pole"),
    ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin"),
    ("earth_radius", "radius_of_sphere"),
)


class ImageAxes(NamedTuple):
    """How a variable's dimensions make images with north at the top."""

    grid: Grid
    y: str
    x: str
    flipped: tuple[bool, bool]
    time: str | None

    def opener(self, variable: Variable, step: int, label: str) -> Opener:
        """Return the opener of a variable's image at one time step."""

        def read(window: Window) -> Array:
            spans = zip((self.y, self.x), window.slices, self.grid.shape, self.flipped, strict=True)
            parts = {dim: slice(n - s.stop, n - s.start) if flip else s for dim, s, n, flip in spans}
            values = variable.read(tuple(parts.get(dim, step if dim == self.time else 0) for dim in variable.dims))
            values = values if variable.dims.index(self.y) < variable.dims.index(self.x) else values.T
            return np.flip(values, tuple(axis for axis in (0, 1) if self.flipped[axis]))

        return windowed(read, self.grid, label)

    def holds(self, variable: Variable) -> bool:
        others = (size for dim, size in zip(variable.dims, variable.shape, strict=True) if dim not in self.dims)
        return {self.y, self.x} <= {*variable.dims} and all(size == 1 for size in others)

    @property
    def dims(self) -> tuple[str | None, ...]:
        return self.time, self.y, self.x


def _clues(variable: Variable) -> list[str]:
    return [text.lower() for text in (variable.name, *map(variable.text, ("axis", "standard_name", "units")))]


def axis(container: Container, variable: Variable, letter: str) -> Variable | None:
    """Return the coordinate variable of a variable's X or Y dimension."""
    lines = [line for line in container.variables.values() if len(line.dims) == 1 and line.dims[0] in variable.dims]
    lines.sort(key=lambda line: line.name != line.dims[0])
    return next((line for line in lines if any(re.fullmatch(_AXES[letter], clue) for clue in _clues(line))), None)


def clock(container: Container, variable: Variable) -> Variable | None:
    """Return a variable's time coordinate, which is one of its dimensions or a single value."""
    for name in (*variable.dims, *variable.text("coordinates").split()):
        line = container.variables.get(name)
        if line and " since " in line.text("units") and (not line.dims or line.dims[0] in variable.dims):
            return line if len(line.dims) < 2 else None
    return None


def layout(container: Container, variable: Variable) -> ImageAxes | None:
    """Return a variable's grid and axes, or None if it has no X and Y coordinates."""
    across, down, time = axis(container, variable, "X"), axis(container, variable, "Y"), clock(container, variable)
    if across is None or down is None or across.dims == down.dims:
        return None
    crs, label = _crs(container, variable, across), container.label
    (x, dx), (y, dy) = (_spacing(line, crs, label, line is across) for line in (across, down))
    stated = variable.numbers("transform")
    if _are_corners(stated, x[0], y[0], abs(dx)):
        x, y = x + stated[0] / 2, y + stated[4] / 2
    transform = Affine(abs(dx), 0, x.min() - abs(dx) / 2, 0, -abs(dy), y.max() + abs(dy) / 2)
    if crs.is_geographic and (np.abs(y).max() > 90.001 or np.abs(x).max() > 720):
        raise SharpnetError(f"{label} has latitudes or longitudes that are impossible. Check its coordinates and CRS.")
    grid = Grid(down.shape[0], across.shape[0], transform, true_crs(crs, transform))
    return ImageAxes(grid, down.dims[0], across.dims[0], (dy > 0, dx < 0), time.dims[0] if time and time.dims else None)


def _are_corners(transform: tuple[float, ...], x: float, y: float, step: float) -> bool:
    """Tell whether coordinates lie on the pixel corners of a stated affine transform, as those of stackstac do."""
    if len(transform) not in (6, 9) or not transform[4] or not np.isclose(abs(transform[0]), step, 1e-3, 0):
        return False
    place = np.array([(x - transform[2]) / transform[0], (y - transform[5]) / transform[4]])
    return bool(np.abs(place - place.round()).max() < 0.05)


def _spacing(line: Variable, crs: CRS, label: str, across: bool) -> tuple[Array, float]:
    """Return a coordinate's first and last pixel centres, and its step."""
    raw, unit = line.read(), line.text("units").lower()
    values = replace(coding_of(line), valid=None, fills=()).decode(raw)
    if len(values) > 1 and np.isfinite(values).all():
        values = np.unwrap(values, period=360) if crs.is_geographic and across and len(values) > 2 else values
        values = values * (crs.to_dict().get("h", 1) if unit.startswith("rad") else _METRES.get(unit, 1))
        step = (values[-1] - values[0]) / (len(values) - 1)
        rounding = 2e-7 * np.abs(values).max() if raw.dtype == np.float32 else 0
        stray = np.abs(values - values[0] - step * np.arange(len(values))).max()
        if step and stray <= min(0.02 * abs(step) + rounding, 0.25 * abs(step)):
            return values[[0, -1]], float(step)
    raise SharpnetError(
        f"{label} is not on a regular grid: its coordinate {line.name} needs two or more evenly spaced values. "
        "Resample it to a regular grid, or download it again if it should be on one."
    )


def _crs(container: Container, variable: Variable, across: Variable) -> CRS:
    names = (variable.text("grid_mapping").partition(":")[0], "spatial_ref", "crs")
    mapping = next((container.variables[name] for name in names if name in container.variables), None)
    texts = [mapping.text(key) for key in ("crs_wkt", "spatial_ref", "proj4text", "proj4")] if mapping else []
    family = mapping.text("grid_mapping_name") if mapping else ""
    try:
        if text := next(filter(None, texts), None):
            return _parse(text)
        if any(re.fullmatch(_DEGREES, clue) for clue in _clues(across)) or family == "latitude_longitude":
            return LONLAT
        if mapping and (projected := _projection(mapping, family)):
            return projected
        if text := variable.text("crs") or container.text("crs"):
            return _parse(text)
    except CRSError as error:
        raise SharpnetError(f"{container.label} has a CRS that cannot be read ({error}). Export it again.") from error
    cause = f"has the grid mapping {family}, and no crs_wkt for it" if family else "has no CRS"
    raise SharpnetError(
        f"{container.label} {cause}. Give its variables a grid_mapping with a crs_wkt, or in xarray set "
        "attrs['crs'] to one such as 'EPSG:32633'."
    )


def _parse(text: str) -> CRS:
    if re.fullmatch(r"(?i)(epsg:)?\d+", text):
        return CRS.from_epsg(int(text.rpartition(":")[2]))
    return CRS.from_proj4(text) if text.startswith("+") else CRS.from_wkt(text)


def _projection(mapping: Variable, family: str) -> CRS | None:
    """Return the projected CRS that a grid mapping's numbers describe, or None if they describe none."""
    import pyproj

    terms: dict[str, Any] = {key: n if n[1:] else n[0] for key in mapping.attrs if (n := mapping.numbers(key))}
    terms |= {key: terms[given] for keys in _SYNONYMS for given in keys if given in terms for key in keys}
    terms["sweep_angle_axis"] = mapping.text("sweep_angle_axis") or "yx"[mapping.text("fixed_angle_axis") == "y"]
    if family == "lambert_conformal_conic" and len(parallel := mapping.numbers("standard_parallel")) == 1:
        terms = {"latitude_of_projection_origin": parallel[0]} | terms | {"standard_parallel": parallel * 2}
    # pyproj takes WGS 84 for a sphere that has only a major axis, and for MODIS's, which files leave unstated.
    if "earth_radius" in terms or not (terms.get("semi_minor_axis") or terms.get("inverse_flattening")):
        radius = terms.get("earth_radius") or terms.get("semi_major_axis") or EARTH_RADIUS * (family == "sinusoidal")
        terms = {key: value for key, value in terms.items() if not key.startswith(("semi_", "inverse_", "earth_"))}
        terms |= {"earth_radius": radius} if radius else {}
    terms |= {"grid_mapping_name": family, "longitude_of_prime_meridian": terms.get("longitude_of_prime_meridian", 0)}
    try:
        crs = pyproj.CRS.from_cf(terms)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return None
    with warnings.catch_warnings(action="ignore"):  # Only a PROJ string keeps the sweep axis in rasterio.
        return CRS.from_proj4(crs.to_proj4()) if crs.is_projected else None


def times(line: Variable, label: str) -> list[Acquisition]:
    """Return the times on a time axis, without hours if all are at midnight."""
    from cftime import num2date

    values, calendar = coding_of(line).decode(np.ravel(line.read())), line.text("calendar").lower() or "standard"
    zoned = _ZONED_UNITS.fullmatch(line.text("units").strip())  # cftime passes over a zone such as -6:00 or CET.
    units, zone = (zoned[1], find_zone(zoned[2])) if zoned else (line.text("units"), UTC)
    try:
        if zone is None:
            raise ValueError(f"the zone in '{line.text('units')}' is unknown or ambiguous")
        if not np.isfinite(values).all():
            raise ValueError("a time is missing")
        found = [
            datetime(t.year, t.month, t.day, t.hour, t.minute, t.second) + timedelta(seconds=round(t.microsecond / 1e6))
            for t in num2date(values, units, calendar)
        ]
    except (ValueError, OverflowError, TypeError) as error:
        raise SharpnetError(
            f"{label} has a time axis that cannot be read ({error}). Export it again with units such as "
            "'days since 2000-01-01' on the standard calendar."
        ) from error
    if len(set(found)) < len(found):
        raise SharpnetError(f"{label} holds the same time more than once. Remove the repeats from its time axis.")
    daily = all(moment.time() == datetime.min.time() for moment in found)
    return [Acquisition.of(moment.date() if daily else moment.replace(tzinfo=zone)) for moment in found]
