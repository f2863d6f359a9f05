"""Finding the narrow bands that a formula names among the user's files, and reading them as reflectances."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from sharpnet.errors import SharpnetError, unknown, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode import reflectance
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.guide_scale import check_not_guessed
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.roles import REFLECTANCES, Identity, for_each_band, identify, is_quality
from sharpnet.io.decode.units import hinted_quantity, words
from sharpnet.io.inputs.guide_stack import Guides
from sharpnet.io.products import remarks
from sharpnet.io.products.open import open_guides
from sharpnet.io.products.sources import ProductSource
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.sampling import patches
from sharpnet.io.raster.source import Array, Band, RasterSource
from sharpnet.io.raster.subset import BandSubset
from sharpnet.tasks.albedo.formulas import PUBLISHED, AlbedoFormula
from sharpnet.utils.lists import one_or_many

Rasters = RasterLike | Sequence[RasterLike]
Names = str | Sequence[str | None] | None

# Each sensor's reflective bands in order. Those without a role go by their number.
_NUMBERED = {
    "aster": {"1": "green", "2": "red", "3": "nir"} | {number: f"b{number}" for number in "456789"},
    "modis": dict(zip("1234567", ("red", "nir", "blue", "green", "b5", "swir1", "swir2"), strict=True)),
    "msi": dict(zip(("2", "3", "4", "8", "11", "12"), REFLECTANCES, strict=True))
    | {number: f"b{number}" for number in ("5", "6", "7", "8a")},
    "oli": dict(zip("234567", REFLECTANCES, strict=True)),
    "tm": dict(zip("123457", REFLECTANCES, strict=True)),
}
_SENSOR_NAMES = {"aster": "ASTER", "modis": "MODIS", "msi": "Sentinel-2", "oli": "Landsat 8-9", "tm": "Landsat 4-7"}
_NUMBER = re.compile(r"(?:^| )(?:b|band ?|image ?data ?)0?(\d\d?a?)n?(?= |$)")
_BRIGHTEST_MEDIAN = 1.5
_RESCALE = "Give the --scale and --offset that turn the stored numbers into reflectance from 0 to 1."


@dataclass(frozen=True, eq=False)
class NarrowBand:
    """One band of a file. ``label`` is its role, its number as ``b5``, or its own name; ``sensor`` may be empty."""

    source: RasterSource
    index: int
    label: str
    sensor: str
    given: bool
    """Whether the user gave the label."""

    def name(self, sensor: str = "") -> str | None:
        """Return the band's name in formulas, or None. ``sensor`` explains its number if the file names no sensor."""
        table = _NUMBERED.get((sensor or self.sensor) if self.given else (self.sensor or sensor))
        return table.get(self.label[1:]) if table and re.fullmatch(r"b\d+a?", self.label) else self.label

    @property
    def title(self) -> str:
        single = len(self.source.bands) == 1
        return self.source.label if single else f"band {self.index + 1} of {self.source.label}"


def open_bands(rasters: Rasters, roles: Names, stack: ExitStack, coding: Overrides | None = None) -> list[NarrowBand]:
    """Open every band that may be a reflectance. ``roles`` names them all in order, where the files do not."""
    stack.enter_context(capped_gdal_cache())
    sources = open_guides(one_or_many(rasters), stack, what="raster", given=coding, every_reflectance=True)
    given = iter(_parse_roles(roles, sources))
    bands = []
    for source, identities in zip(sources, identify(sources, None), strict=True):
        for index, identity in enumerate(identities):
            aster = re.search(
                r"(?<![a-z])(ast_|aster)|imagedata|b(and)?_?0?3n", f"{source.filename} {identity.title}".lower()
            )
            sensor = "aster" if aster else identity.sensor if identity.sensor in _NUMBERED else ""
            stated = next(given)
            if aster and isinstance(source, ProductSource):  # Its formula goes by number, not by role.
                identity = identity._replace(role=None, title=source.names[index])
            if label := stated or _label(source, source.bands[index], identity):
                bands.append(NarrowBand(source, index, label, sensor, bool(stated)))
    return bands


def _parse_roles(roles: Names, sources: Sequence[RasterSource]) -> list[str]:
    count = sum(len(source.bands) for source in sources)
    names = [name.lower() for name in for_each_band(roles, sources)] if roles else [""] * count
    if len(names) != count:
        raise SharpnetError(
            f"--roles lists {len(names)} name(s), but the files have {count} band(s). "
            "Give one per band, in order, with '-' for a band to leave as it is."
        )
    for position, name in enumerate(names):
        if number := _NUMBER.fullmatch(name):
            names[position] = f"b{number[1]}"
        elif name not in ("", "-", *REFLECTANCES):
            raise unknown("role in --roles", name, (*REFLECTANCES, "b1, b2 and so on"))
    return ["" if name == "-" else name for name in names]


def _label(source: RasterSource, header: Band, identity: Identity) -> str | None:
    title = identity.title
    if is_quality(title) or hinted_quantity(title, header.unit or "") == "temperature" or header.unit == "K":
        return None
    # "Band 2" is a position, not a channel, but a lone band may be named by its file.
    silent = re.fullmatch(r"band[ _]?\d+", title.lower())
    text = (source.stem if len(source.bands) == 1 else "") if silent else title
    numbers = _NUMBER.findall(" ".join(words(text)))
    if identity.role in REFLECTANCES and numbers != ["8a"]:
        return identity.role
    if len(numbers) == 1 and identity.role in (None, "nir", "albedo"):
        return f"b{numbers[0]}"
    return None if identity.role else "_".join(words(title))


def by_name(bands: Sequence[NarrowBand], sensor: str = "") -> dict[str, list[NarrowBand]]:
    """The reflectances under the names that formulas use."""
    found: dict[str, list[NarrowBand]] = {}
    for band in bands:
        if name := band.name(sensor):
            found.setdefault(name, []).append(band)
    if "b8a" in found:  # Sentinel-2's 20 m products have only the narrow NIR band.
        found.setdefault("nir", found["b8a"])
    return found


def sensor_of(bands: Sequence[NarrowBand]) -> str:
    """Return the sensor that the files name, or an empty string. Several sensors are refused."""
    sensors = sorted({band.sensor for band in bands if band.sensor})
    if len(sensors) > 1:
        named = " and ".join(_SENSOR_NAMES[sensor] for sensor in sensors)
        raise SharpnetError(f"The files are from {named}, going by their names. Give the bands of one sensor.")
    return sensors[0] if sensors else ""


def choose_formula(bands: Sequence[NarrowBand]) -> AlbedoFormula:
    """The published formula for the files' sensor. Landsat's serves for named bands of an unknown one."""
    sensor = sensor_of(bands)
    if sensor == "aster":
        swir = by_name(bands, sensor).keys() & {"b5", "b6", "b8", "b9"}
        return PUBLISHED["aster" if swir else "aster-vnir"]
    if not sensor and not by_name(bands).keys() >= PUBLISHED["landsat"].weights.keys():
        raise SharpnetError(
            f"No formula suits the bands ({_listing(bands)}), and the files name no sensor. Name the bands with "
            f"--roles, choose a --formula ({', '.join(PUBLISHED)}), or --fit one to a known albedo."
        )
    return PUBLISHED[{"modis": "modis", "msi": "sentinel-2"}.get(sensor, "landsat")]


def pick(bands: Sequence[NarrowBand], names: Sequence[str], sensor: str = "") -> list[NarrowBand]:
    """Find the band for each name in a formula. Band numbers of another sensor than ``sensor`` are refused."""
    own = sensor_of(bands)
    found = by_name(bands, sensor or own)
    foreign = own and sensor and own != sensor and not any(band.given for band in bands)
    for name in names:
        if foreign and name not in REFLECTANCES:
            raise SharpnetError(
                f"The formula takes {name} of {_SENSOR_NAMES.get(sensor, sensor)}, but the files are from "
                f"{_SENSOR_NAMES[own]}, going by their names. Choose another --formula, or give --roles."
            )
        if name not in found:
            raise SharpnetError(
                f"The formula takes {', '.join(names)}, and {name} is not among the bands ({_listing(bands)}). "
                "Add its file, name the bands with --roles, or choose another --formula."
            )
        if len(found[name]) > 1:
            raise SharpnetError(f"Both {found[name][0].title} and {found[name][1].title} are {name}. Give only one.")
    return [found[name][0] for name in names]


def _listing(bands: Sequence[NarrowBand]) -> str:
    return ", ".join(band.name() or band.label for band in bands) or "none of them a reflectance"


def finest_grid(bands: Sequence[NarrowBand]) -> Grid:
    grids = [band.source.grid for band in bands]
    least = min(grid.pixel_size for grid in grids)
    return next(grid for grid in grids if grid.pixel_size <= 1.01 * least)


class Reflectances:
    """Bands on one grid, read by window as (band, y, x) reflectances with NaN where any is missing."""

    def __init__(self, bands: Sequence[NarrowBand], grid: Grid, given: Overrides) -> None:
        ordered = sorted(bands, key=lambda band: [other.source for other in bands].index(band.source))
        files = [(source, list(group)) for source, group in groupby(ordered, key=lambda band: band.source)]
        subsets = [BandSubset(source, [band.index for band in group]) for source, group in files]
        for subset in subsets:
            subset.bands = tuple(map(given.applied_to, subset.bands))
        self._guides = Guides(subsets, grid, [_role(band) for band in ordered])
        self._order = [ordered.index(band) for band in bands]
        self.notes = [note for note in self._guides.notes if not note.startswith("Band roles")]
        codings = [coding for file in self._guides.codings for coding in file]
        for band, coding in zip(ordered, codings, strict=True):
            _check_coding(band, coding, given)
        self._check(bands, grid)
        self.notes += remarks.on_guides([source for source, _ in files], grid)

    def read(self, window: Window) -> Array:
        values, valid = self._guides.read(window)
        return values[self._order] if valid is None else np.where(valid, values[self._order], np.float32(np.nan))

    def _check(self, bands: Sequence[NarrowBand], grid: Grid) -> None:
        """Refuse or warn of bands that are not true surface reflectances."""
        for band in bands:
            if isinstance(band.source, ProductSource) and band.source.product.kind.endswith(("Level 1", "L1T")):
                warn(f"{band.source.label} is not corrected for haze, which brightens dark ground. Prefer Level 2.")
                break
        sample = np.hstack([self.read(part).reshape(len(bands), -1) for part in patches(grid.window)])
        sample = sample[:, np.isfinite(sample[0])]
        for band, values in zip(bands, sample, strict=True):
            if values.size and (median := float(np.median(values))) > _BRIGHTEST_MEDIAN:
                raise SharpnetError(f"{band.title} is not a reflectance: its median is {median:.4g}. {_RESCALE}")
        if sample.size and (mean := float(sample.mean())) < 0.02:
            warn(f"The reflectances are only {mean:.2g} on average. Unless the scene is all water: {_RESCALE}")


def _role(band: NarrowBand) -> str:
    """Choose the role to read a band in. A reflectance has its scale inferred, and ``lai`` is read as declared."""
    if (name := band.name()) in REFLECTANCES:
        return name
    return "nir" if re.fullmatch(r"b\d+a?", band.label) else "lai"


def _check_coding(band: NarrowBand, coding: Coding, given: Overrides) -> None:
    """Refuse a coding that may serve a guide, but would give a wrong albedo."""
    if coding == reflectance.OLI_1:
        raise SharpnetError(
            f"{band.title}: {coding.basis}. That is too dark for an albedo. Use surface reflectance, or give --scale "
            "and --offset: 0.00002 and -0.1, each divided by the sine of the sun's elevation."
        )
    if given.offset is None:
        check_not_guessed(band.title, coding, _RESCALE)
    elif given.offset and coding == reflectance.SENTINEL_UNSHIFTED:
        raise SharpnetError(f"{band.title} is too dark to have Sentinel-2's offset of 1000. Give --offset 0.")
    if given.scale == reflectance.LANDSAT_2.scale and given.offset is None and not coding.offset:
        raise SharpnetError(
            "--scale 0.0000275 is that of Landsat Collection 2, whose counts also have an offset. "
            "Add --offset -0.2, or --offset 0 if it was taken off."
        )
    if band.sensor == "aster" and coding == reflectance.TEN_THOUSAND:
        raise SharpnetError(f"{band.title} holds ASTER counts with no scale. {_RESCALE}")
