"""A series of results as one CF cube, in netCDF or Zarr. It is written window by window."""

import json
import os
import re
import shutil
import threading
import unicodedata
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sharpnet._version import __version__
from sharpnet.batch import resume
from sharpnet.batch.jobs import Job, Outcome
from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.dated_bands import undated_name
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.gdal import open_dataset
from sharpnet.pipeline.result import unique
from sharpnet.utils.atomic import atomic_path, check_output, temporary_beside, write_failure
from sharpnet.utils.times import Acquisition

_FORMAT = 1
_CHUNK = 512
_SENSOR = "SHARPNET_SENSOR"
_OPTIONS = "SHARPNET_OPTIONS"
_TAGS = ("SHARPNET_METHOD", _OPTIONS, _SENSOR)
_MOST_SPARSE = 16  # The cube's area over that of its results.
_EPOCH = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
_GLOBAL = {
    "Conventions": "CF-1.8",
    "title": "A series of results of sharpnet",
    "source": f"sharpnet {__version__}",
    "history": "Written by sharpnet batch",
    "sharpnet_format": _FORMAT,
}
_ZLIB: dict[str, Any] = {"id": "zlib", "level": 1}  # Not every build of GDAL has zarr's default, Blosc.
_LONGEST_NAME = 100
_CF_UNITS = {"C": "degC", "°C": "degC", "albedo": "1", "reflectance": "1", "linear": None, "radiance": None}
_STANDARD = {"lst": "surface_temperature", "albedo": "surface_albedo", "view_zenith": "sensor_zenith_angle"}


@dataclass(frozen=True)
class _Slice:
    """One result, as its header describes it."""

    path: Path
    seconds: int
    grid: Grid
    bands: dict[str, str | None]
    """Each band's unit, by its name."""
    tags: dict[str, str]


def check(path: Path, jobs: Sequence[Job], out: Path) -> None:
    """Refuse, before any scene is done, a cube that could not be written."""
    if path.suffix.lower() not in (".nc", ".zarr"):
        raise SharpnetError(f"--cube is {path.name}. Give a name that ends in .nc or .zarr.")
    if path.suffix.lower() == ".zarr" and find_spec("zarr") is None:
        raise SharpnetError("A Zarr cube needs zarr. Run: pip install 'sharpnet[zarr]', or end the name in .nc.")
    if undated := next((job for job in jobs if not job.problem and not job.time), None):
        raise SharpnetError(
            f"{undated.name} has no date, so it has no place in a cube. Put one such as 2020-06-01 in its file's name, "
            "or in a --manifest."
        )
    if path.suffix.lower() == ".zarr" and path.exists():
        if not (attributes := path / ".zattrs").is_file() or b"sharpnet_format" not in attributes.read_bytes():
            raise SharpnetError(f"{path} exists, and is no cube of sharpnet's. Remove it, or give another name.")
    elif path.parent != out or out.is_dir():
        check_output(path, [file for job in jobs for image in job.images for file in image.files])


def write(path: Path, outcomes: Sequence[Outcome], out: Path, stop: threading.Event | None = None) -> None:
    """Write the finished results as a cube, unless it is up to date. Results of one time share a slice.

    Another thread may set ``stop``. That raises `CancelledError` here, and leaves any earlier cube as it was.
    """
    results = [(outcome.result, outcome.date) for outcome in outcomes if outcome.result and outcome.date]
    key = resume.cube_key(path, results)
    if not results or resume.read_record(out, path, key) is not None:
        return
    slices = [_describe(*result) for result in results]
    grid, windows = _layout(slices)
    times = sorted({each.seconds for each in slices})
    shared = _shared_tags(slices)
    with capped_gdal_cache(), (_netcdf if path.suffix.lower() == ".nc" else _zarr)(path, _GLOBAL | shared) as add:
        add("time", ("time",), np.array(times, float), standard_name="time", axis="T", **_EPOCH)
        _add_place(add, grid)
        shape, units = (len(times), *grid.shape), _units(slices)
        variables = _variable_names(list(units))
        arrays = {name: add(variables[name], ("time", "y", "x"), shape, **_attributes(name, units)) for name in units}
        for each, window in zip(slices, windows, strict=True):
            if stop and stop.is_set():
                raise CancelledError
            index, beside = times.index(each.seconds), sum(other.seconds == each.seconds for other in slices) > 1
            with open_dataset(str(each.path)) as dataset:
                for tile in (t.clip(window) for t in grid.window.tiles(_CHUNK) if not t.clip(window).empty):
                    top, left, bottom, right = tile.within(window)
                    bands, place = dataset.read(window=((top, bottom), (left, right))), (index, *tile.slices)
                    taken = np.isfinite(arrays[next(iter(each.bands))][place]) if beside else None
                    for name, band in zip(each.bands, bands, strict=True):
                        arrays[name][place] = band if taken is None else np.where(taken, arrays[name][place], band)
    resume.write_record(out, path, key, {})


def _describe(path: Path, time: str) -> _Slice:
    with open_dataset(str(path)) as dataset:
        grid = Grid(dataset.height, dataset.width, dataset.transform, dataset.crs)
        named = (undated_name(name or "") or f"band{n}" for n, name in enumerate(dataset.descriptions, 1))
        units = zip(unique(named), dataset.units, strict=True)
        bands = {name: "hour" if name == "time" else unit for name, unit in units}
        tags = {key: value for key, value in dataset.tags().items() if key in _TAGS}
    return _Slice(path, Acquisition.parse(time).epoch_seconds, grid, bands, tags)


def _shared_tags(slices: Sequence[_Slice]) -> dict[str, str]:
    """Return the tags and options on which all results agree, and list how the sensor differs by date."""
    shared = {key: value for key, value in slices[0].tags.items() if all(s.tags.get(key) == value for s in slices)}
    if _OPTIONS not in shared:
        options = [json.loads(each.tags.get(_OPTIONS, "{}")) for each in slices]
        agreed = {key: value for key, value in options[0].items() if all(own.get(key) == value for own in options)}
        shared[_OPTIONS] = json.dumps(agreed)
    if _SENSOR in shared or not all(_SENSOR in each.tags for each in slices):
        return shared
    first, by_time = json.loads(slices[0].tags[_SENSOR]), dict[int, Any]()
    for each in slices:
        own = {key: value for key, value in json.loads(each.tags[_SENSOR]).items() if value != first.get(key)}
        by_time[each.seconds] = own if by_time.get(each.seconds, own) == own else None  # Tiles have no one sensor.
    return shared | {_SENSOR: json.dumps(first | {"by_time": by_time})}


def _layout(slices: Sequence[_Slice]) -> tuple[Grid, list[Window]]:
    """Return the grid that holds all the results, and each one's window in it."""
    first, windows, seen = slices[0], list[Window](), dict[int, list[tuple[Window, Path]]]()
    if first.grid.transform.b or first.grid.transform.d:
        raise _no_cube(f"{first.path.name} lies on a rotated grid", "Put them on an upright one with --like")
    for each in slices:
        corner = np.nan_to_num(first.grid.locate(*each.grid.to_map(0, 0), each.grid.crs), posinf=0, neginf=0)
        top, left = (round(float(value)) for value in corner)
        window = Window(top, left, top + each.grid.height, left + each.grid.width)
        if not first.grid.crop(window).matches(each.grid):
            raise _no_cube(f"{first.path.name} and {each.path.name} lie on different grids", "Give one with --like")
        for other, path in seen.setdefault(each.seconds, []):
            if 2 * np.prod(other.clip(window).shape) > min(np.prod(other.shape), np.prod(window.shape)):
                cause = f"{path.name} and {each.path.name} show the same place and time"
                raise _no_cube(cause, "Run a batch for each satellite or overpass")
        seen[each.seconds].append((window, each.path))
        windows.append(window)
    whole = reduce(Window.union, windows)
    if np.prod(whole.shape, dtype=float) > _MOST_SPARSE * sum(np.prod(window.shape) for window in {*windows}):
        raise _no_cube("their places lie far apart", "Run a batch for each place")
    return first.grid.crop(whole), [window.within(whole) for window in windows]


def _units(slices: Sequence[_Slice]) -> dict[str, str | None]:
    units: dict[str, str | None] = {}
    for each in slices:
        for name, unit in each.bands.items():
            if units.setdefault(name, unit) != unit:
                raise _no_cube(f"{each.path.name} is in {unit}, and others in {units[name]}", "Give inputs in one unit")
    return units


def _no_cube(cause: str, remedy: str) -> SharpnetError:
    return SharpnetError(f"The results are written, but form no cube: {cause}. {remedy}.")


def _variable_names(bands: Sequence[str]) -> dict[str, str]:
    """Return a distinct name for each band's variable, of the characters that CF allows.

    >>> _variable_names(["LST day", "LST-day", "день", "température", "x"])
    {'LST day': 'LST_day', 'LST-day': 'LST_day_', 'день': 'band3', 'température': 'temperature', 'x': 'x_'}
    """
    found, taken = {}, {"time", "y", "x", "spatial_ref"}
    for number, band in enumerate(bands, 1):
        plain = unicodedata.normalize("NFKD", "hour" if band == "time" else band).encode("ascii", "ignore").decode()
        name = re.sub(r"\W", "_", plain).strip("_")[:_LONGEST_NAME]
        name = name if name[:1].isalpha() else f"band{number}_{name}".rstrip("_")
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        found[band] = name
    return found


def _attributes(name: str, units: dict[str, str | None]) -> dict[str, str]:
    first = name == next(iter(units))
    found = {
        "long_name": "time of observation after 00:00 UTC" if name == "time" else name,
        "standard_name": _STANDARD.get("albedo" if first and units[name] == "albedo" else name),
        "units": _CF_UNITS.get(units[name] or "", units[name]),
        "grid_mapping": "spatial_ref",
        "ancillary_variables": "standard_error" if first and "standard_error" in units else None,
    }
    return {key: value for key, value in found.items() if value}


def _add_place(add: Any, grid: Grid) -> None:
    """Add the x and y coordinates and the CF grid mapping."""
    import pyproj

    crs = pyproj.CRS.from_wkt(grid.crs.to_wkt())
    axes = {axis["axis"]: axis for axis in crs.cs_to_cf()}
    add("x", ("x",), grid.to_map(0, np.arange(grid.width) + 0.5)[0], **axes.get("X", {}))
    add("y", ("y",), grid.to_map(np.arange(grid.height) + 0.5, 0)[1], **axes.get("Y", {}))
    place = " ".join(map(repr, grid.transform.to_gdal()))
    add("spatial_ref", (), np.array(0, np.int32), **crs.to_cf(), spatial_ref=grid.crs.to_wkt(), GeoTransform=place)


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    return 1, *(min(size, _CHUNK) for size in shape[1:])


@contextmanager
def _netcdf(path: Path, about: dict[str, Any]) -> Iterator[Any]:
    """Create a netCDF file, and yield a function that adds a variable to it.

    That function makes a coordinate from its values, or an empty layer from its shape.
    """
    from netCDF4 import Dataset

    def add(name: str, dims: tuple[str, ...], content: Any, **attributes: Any) -> Any:
        if isinstance(content, tuple):
            layout: dict[str, Any] = {"zlib": True, "complevel": 1, "chunksizes": _chunks(content)}
            variable = file.createVariable(name, "f4", dims, fill_value=np.nan, **layout)
            variable.set_auto_mask(False)
        else:
            if dims:
                file.createDimension(name, len(content))
            variable = file.createVariable(name, content.dtype, dims)
            variable[...] = content
        variable.setncatts(attributes)
        return variable

    try:
        with atomic_path(path) as temporary, Dataset(temporary, "w") as file:
            file.setncatts(about)
            yield add
    except RuntimeError as error:  # How netCDF4 reports a full disk.
        raise write_failure(path, str(error)) from error


@contextmanager
def _zarr(path: Path, about: dict[str, Any]) -> Iterator[Any]:
    """Create a Zarr store as `_netcdf` does a file. It has Zarr's format 2, which more programs read than 3."""
    import zarr

    def add(name: str, dims: tuple[str, ...], content: Any, **attributes: Any) -> Any:
        attributes["_ARRAY_DIMENSIONS"] = list(dims)
        if isinstance(content, tuple):
            attributes["_CRS"] = {"wkt": group["spatial_ref"].attrs["spatial_ref"]}  # Where GDAL looks.
            layout: dict[str, Any] = {"shape": content, "chunks": _chunks(content), "dtype": "f4", "fill_value": np.nan}
            return group.create_array(name, attributes=attributes, compressors=_ZLIB, **layout)
        array = group.create_array(
            name, shape=content.shape, dtype=content.dtype, fill_value=None, attributes=attributes, compressors=_ZLIB
        )
        array[...] = content
        return array

    draft, old = temporary_beside(path), temporary_beside(path)
    try:
        group = zarr.open_group(draft, mode="w", zarr_format=2, attributes=about)
        with zarr.config.set({"array.write_empty_chunks": True}):
            yield add
        zarr.consolidate_metadata(draft)
        if path.exists():
            shutil.copymode(path, draft)
            os.replace(path, old)
        os.replace(draft, path)
    except OSError as error:
        raise write_failure(path, error.strerror or str(error)) from error
    finally:
        for folder in draft, old:
            shutil.rmtree(folder, ignore_errors=True)
