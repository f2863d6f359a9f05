"""Land surface temperature in swaths: MODIS Level 2, and Sentinel-3 SLSTR."""

import re
import zipfile
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.io.formats import hdfeos, swath_gridding
from sharpnet.io.formats.hdf import Container, Variable, damaged, is_container, open_container
from sharpnet.io.formats.hdf_bands import coding_of
from sharpnet.io.formats.product import Layer, Product, QualityRule, bits
from sharpnet.io.formats.swath_gridding import Swath
from sharpnet.io.raster.source import Array
from sharpnet.io.readers import modis_quality
from sharpnet.io.readers.quality_layers import SLSTR_BAYES, SLSTR_CONFIDENCE
from sharpnet.utils.times import Acquisition

_MODIS = re.compile(r"M[OY]D(11_L2|21(?![A-Z])(_L2)?)")
_SCAN_HOURS = 1.4771 / 3600
_WIDE = 45  # Degrees of view zenith, where a MODIS footprint has grown to 1.4 by 1.9 km.
_NOTE = (
    "{} is a swath, gridded at 1 km. Its footprints are wider than that off nadir; "
    f"--quality strict drops views beyond {_WIDE} degrees."
)
_SLSTR_FILES = ("LST_in.nc", "geodetic_in.nc", "flags_in.nc", "geometry_tn.nc", "cartesian_in.nc", "cartesian_tx.nc")

Load = Callable[[], Array]


def read(path: Path) -> list[Product] | None:
    folder = path if path.is_dir() else path.parent
    if path.name in ("LST_in.nc", "xfdumanifest.xml") or path.is_dir():
        if not (folder / _SLSTR_FILES[0]).is_file():
            return None
        parts = {name: open_container(folder / name) for name in _SLSTR_FILES if (folder / name).is_file()}
        return [_slstr(folder.absolute().name, *parts.items())]
    if re.match(r"S3._SL_2_LST.*\.zip$", path.name):
        return [_slstr(path.name, *((name, open_container(path, member)) for name, member in _members(path).items()))]
    if is_container(path):
        container = open_container(path)
        if kind := _MODIS.match(hdfeos.inventory(container).get("SHORTNAME") or path.name):
            return [_modis(container, kind[0])] if hdfeos.structure(container) or path.suffix == ".hdf" else None
    return None


def _members(path: Path) -> dict[str, str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return {Path(name).name: name for name in archive.namelist() if Path(name).name in _SLSTR_FILES}
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
        raise damaged(path.name, str(error)) from error


def _physical(variable: Variable) -> Array:
    return coding_of(variable).decode(variable.read())


def _moment(text: str, label: str) -> Acquisition:
    try:
        return Acquisition.parse(text)
    except ValueError as error:
        raise damaged(label, f"its time '{text[:40]}' cannot be read") from error


def _images(container: Container, shape: tuple[int, ...], *names: str) -> list[Variable]:
    variables = [container.need(name) for name in names]
    if len(shape) != 2 or any(variable.shape != shape for variable in variables):
        raise damaged(container.label, "its layers differ in size")
    return variables


def _over(swath: Swath, name: str, load: Load, limit: float, strict: bool) -> QualityRule:
    opener = swath.opener(lambda: (load() > limit).astype(np.uint8), 0)
    return QualityRule(name, opener, bits(0), "strict" if strict else "relaxed")


def _layer(
    swath: Swath, lst: Variable, flags: list[QualityRule], hours: Array, zenith: Load | None, label: str
) -> Layer:
    if zenith:
        flags.append(_over(swath, "wide view", zenith, _WIDE, strict=True))
    time = swath.opener(lambda: np.broadcast_to(hours[:, None].astype(np.float32), lst.shape), np.nan)
    return Layer(
        swath.opener(lambda: _physical(lst).astype(np.float32), np.nan),
        "K",
        flags=tuple(flags),
        time=Layer(time, "h"),
        view_zenith=Layer(swath.opener(lambda: zenith().astype(np.float32), np.nan), "degree") if zenith else None,
        notes=(_NOTE.format(label),),
    )


@lru_cache(maxsize=2)  # The gridding is kept for the next layer that is asked for.
def _modis(container: Container, kind: str) -> Product:
    label, facts, shape = container.label, hdfeos.inventory(container), container.need("LST").shape
    lst, codes, angle = _images(container, shape, "LST", "QC", "View_angle")
    places = _images(container, container.need("Latitude").shape, "Longitude", "Latitude")
    if shape[0] % 10 or places[0].shape not in ((shape[0] // 5, shape[1] // 5), (shape[0] // 5, -(-shape[1] // 5))):
        raise damaged(label, "it does not hold whole scans, with the place of every fifth pixel")
    swath = Swath(places[0].read(), places[1].read(), partial(swath_gridding.scanned, shape=shape), label)
    start = _moment(f"{facts.get('RANGEBEGINNINGDATE')}T{facts.get('RANGEBEGINNINGTIME')}", label)
    rules = modis_quality.MOD11_SWATH if "11" in kind else modis_quality.MOD21
    flags = list(modis_quality.flags(rules, swath.opener(codes.read, 0)))
    if "11" in kind:
        error = partial(_physical, *_images(container, shape, "Error_LST"))
        flags.insert(2, _over(swath, "error over 2 K", error, 2.001, strict=False))
    hours = start.clock_hours + np.arange(shape[0]) // 10 * _SCAN_HOURS
    layers = {"LST": _layer(swath, lst, flags, hours, partial(_physical, angle), label)}
    part = facts.get("DAYNIGHTFLAG", "").lower()
    aliases = {part: "LST"} if part in ("day", "night") else {}
    files = (container.path,) if container.path else ()
    return Product(kind, label, files, layers, "LST", start, aliases=aliases)


@lru_cache(maxsize=2)
def _slstr(label: str, *found: tuple[str, Container]) -> Product:
    parts = dict(found)
    if missing := [name for name in _SLSTR_FILES[:3] if name not in parts]:
        raise SharpnetError(f"{label} lacks {' and '.join(missing)}. Download the whole Sentinel-3 product.")
    main, quality = parts["LST_in.nc"], parts["flags_in.nc"]
    shape = main.need("LST").shape
    longitude, latitude = _images(parts["geodetic_in.nc"], shape, "longitude_in", "latitude_in")
    swath = Swath(_physical(longitude), _physical(latitude), swath_gridding.nearest, label)
    start, stop = (_moment(main.text(key), label) for key in ("start_time", "stop_time"))
    confidence, bayes = _images(quality, shape, "confidence_in", "bayes_in")
    flags = list(modis_quality.flags(SLSTR_BAYES, swath.opener(bayes.read, 0)))
    flags += modis_quality.flags(SLSTR_CONFIDENCE, swath.opener(confidence.read, 0))
    if "exception" in main.variables:
        flags.append(
            QualityRule("bad input", swath.opener(_images(main, shape, "exception")[0].read, 0), lambda c: c != 0)
        )
    if "LST_uncertainty" in main.variables:
        error = partial(_physical, *_images(main, shape, "LST_uncertainty"))
        flags.append(_over(swath, "error over 2 K", error, 2, strict=True))
    hours = start.clock_hours + np.linspace(0, (stop.moment - start.moment).total_seconds() / 3600, shape[0])
    zenith = partial(_slstr_zenith, parts, shape) if len(parts) == len(_SLSTR_FILES) else None
    layers = {"LST": _layer(swath, main.need("LST"), flags, hours, zenith, label)}
    files = tuple(dict.fromkeys(part.path for part in parts.values() if part.path))
    return Product("Sentinel-3 SLSTR LST", label, files, layers, "LST", start)


def _slstr_zenith(parts: dict[str, Container], shape: tuple[int, ...]) -> Array:
    """Return SLSTR's view zenith for each pixel, interpolated from tie points by distance from the ground track."""
    from scipy.ndimage import map_coordinates

    angles = parts["geometry_tn.nc"].need("sat_zenith_tn")
    ties = _physical(_images(parts["cartesian_tx.nc"], angles.shape, "x_tx")[0])[0]
    distance = _physical(_images(parts["cartesian_in.nc"], shape, "x_in")[0])
    order = np.argsort(ties)
    cols = np.interp(np.nan_to_num(distance), ties[order], order)
    rows = np.broadcast_to(np.linspace(0, angles.shape[0] - 1, shape[0])[:, None], shape)
    return np.where(
        np.isnan(distance), np.nan, map_coordinates(_physical(angles), [rows, cols], order=1, mode="nearest")
    )
