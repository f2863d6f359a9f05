"""Opening a file with rasterio, and saying why when that cannot be done."""

import logging
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader, DatasetReaderBase

from sharpnet.errors import SharpnetError
from sharpnet.io.raster.remote import with_retries

GDAL_ERRORS = (RasterioError, CPLE_BaseError)

_NOT_A_PLAIN_PATH = re.compile(r"^(/vsi|[A-Za-z][\w+]+:|<VRTDataset)")
_LST_VARIABLE = re.compile(
    r"lst(_(day|night))?(_\d+km|_cmg)?|(land_)?surface_temperature|(surface)?kinetictemperature", re.IGNORECASE
)
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG_2000 = b"\0\0\0\x0c"
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04")
_HDF4 = b"\x0e\x03\x13\x01"


def reason(error: BaseException) -> str:
    """Return GDAL's own message, which rasterio leaves at the end of a chain of causes."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")


def open_dataset(path: str) -> DatasetReader:
    """Open a file with rasterio, or raise a `SharpnetError` that says what is wrong with it."""
    if os.path.exists(path) or not _NOT_A_PLAIN_PATH.match(path):
        check_file(path)
    try:
        return with_retries(lambda: _open_whole(path), path)
    except GDAL_ERRORS as error:
        raise SharpnetError(f"{path} {_diagnose(path, error)}") from None  # GDAL's own error may quote a token.


class _LostTagsError(RasterioError):
    """Part of a TIFF's header could not be read."""


def _open_whole(path: str) -> DatasetReader:
    with warnings.catch_warnings(), _lost_tags() as lost:
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        dataset = rasterio.open(path)
    if lost:
        dataset.close()
        raise _LostTagsError
    return dataset


@contextmanager
def _lost_tags() -> Iterator[list[str]]:
    """Collect GDAL's reports of TIFF tags past the end of a file. It only logs them, though one may be the scale."""
    lost: list[str] = []
    thread, logger = threading.get_ident(), logging.getLogger("rasterio._env")

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread and "IO error during reading of" in record.getMessage():
            lost.append(record.getMessage())
        return True

    logger.addFilter(note)
    try:
        yield lost
    finally:
        logger.removeFilter(note)


def check_file(path: str) -> None:
    """Refuse a path that is missing, unreadable or empty."""
    if not os.path.exists(path):
        raise SharpnetError(f"{path or repr(path)} does not exist. Check the path.")
    if not os.access(path, os.R_OK):
        raise SharpnetError(f"{path} cannot be read: permission denied. Change its permissions.")
    if os.path.isfile(path) and not os.path.getsize(path):
        raise SharpnetError(f"{path} is empty (0 bytes). Download or export it again.")


def _diagnose(path: str, error: BaseException) -> str:
    """Return the end of a sentence that says why GDAL cannot open a path, and what to do."""
    if isinstance(error, _LostTagsError):
        return "is truncated: part of its header is missing. Download or export it again."
    if os.path.isdir(path):
        rasters = sorted(p.name for p in Path(path).iterdir() if p.suffix.lower() in (".tif", ".tiff", ".jp2", ".nc"))
        return "is a folder, but of no known product. Give the raster files in it" + (
            f", such as {rasters[0]}." if rasters else "."
        )
    start = b""
    if os.path.isfile(path):
        with open(path, "rb") as file:
            head = file.read(256)
        if re.search(rb"<!doctype html|<html|access denied", head, re.IGNORECASE):
            return "is a web page, as a download leaves when it is not logged in. Log in, and download it again."
        start = head[:4]
    if start == _HDF4:
        return (
            "is an HDF4 file, which this build of rasterio cannot read. Order GeoTIFF from AppEEARS, convert the "
            "layer with gdal_translate, or install rasterio and libgdal-hdf4 from conda-forge."
        )
    if start.startswith(_ARCHIVES) or path.lower().endswith(".tar"):
        return "is an archive, but of no known product. Unpack it and give the raster files in it."
    if start in (*_TIFF, _JPEG_2000):
        return f"is truncated or damaged ({reason(error)}). Download or export it again."
    detail = "" if "not recognized" in reason(error) else f" ({reason(error)})"
    return f"is not a raster that rasterio can read{detail}. Give a GeoTIFF, netCDF or similar file."


def choose_subdataset(dataset: DatasetReaderBase, label: str, *, temperature: bool) -> str:
    """Return the name of a container's only variable or, with ``temperature``, of its only temperature."""
    names = list(dataset.subdatasets)
    likely = [name for name in names if temperature and _LST_VARIABLE.fullmatch(variable_of(name))]
    if len(likely or names) == 1:
        return (likely or names)[0]
    if not names:
        raise SharpnetError(f"{label} holds no raster bands. Give a raster file.")
    listed = ", ".join(variable_of(name) for name in names[:40]) + (", ..." if len(names) > 40 else "")
    raise SharpnetError(
        f"{label} holds several variables: {listed}. Name one in place of the file, as in '{(likely or names)[0]}'."
    )


def variable_of(name: str) -> str:
    """Return the variable at the end of a GDAL subdataset's name."""
    return re.split(r"[:/]", name)[-1].strip('"')


def find_crs(dataset: DatasetReaderBase, label: str) -> CRS:
    """Return the CRS of a dataset that lies on a regular grid. Any other is refused."""
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        if dataset.gcps[0] or dataset.rpcs or dataset.tags(ns="GEOLOCATION"):
            raise SharpnetError(
                f"{label} is a swath, placed by control points or arrays of latitude and longitude, not by a grid. "
                "Use the gridded product, or put it on a grid with gdalwarp."
            )
        raise SharpnetError(
            f"{label} has no georeferencing. Export it with a CRS and a transform, or set them with "
            "'rio edit-info --crs ... --transform ...'. If it is a swath, put it on a grid with gdalwarp."
        )
    if dataset.crs:
        return dataset.crs
    if any(key.endswith("#units") and unit.startswith("degrees_e") for key, unit in dataset.tags().items()):
        return CRS.from_epsg(4326)  # CF files on a longitude and latitude grid seldom name a datum.
    raise SharpnetError(f"{label} has no CRS, so its georeferencing is incomplete. Set it with 'rio edit-info --crs'.")
