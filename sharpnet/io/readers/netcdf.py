"""CF netCDF with a time coordinate: GOES, ESA CCI, microwave products, and MODIS as AppEEARS stacks it."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.io.decode.acquisition import acquisition_time
from sharpnet.io.decode.roles import CLASSES, INDICES, REFLECTANCES, is_quality, roles_in
from sharpnet.io.decode.units import hinted_quantity, parse_unit
from sharpnet.io.formats import cf
from sharpnet.io.formats.hdf import Container, Variable, is_container, open_container
from sharpnet.io.formats.hdf_bands import StoredImage, coding_of, lazy, mapped
from sharpnet.io.formats.product import Layer, Product, QualityRule
from sharpnet.io.raster.source import Array
from sharpnet.io.readers import modis_layers, netcdf_quality
from sharpnet.io.readers.modis_quality import flags
from sharpnet.io.readers.quality_layers import are_simultaneous, rules_of
from sharpnet.utils.times import Acquisition

_TEMPERATURE = re.compile(
    r"lst(_?(day|night|asc\w*|desc\w*))?|ts|skt|(land_)?surface_(skin_)?temperature|tb|brightness_temperature", re.I
)
_LANDSAT = re.compile(r"lwir\d*|st_b\d+", re.I)
_STATISTIC = re.compile(r"(^|[ _])(std|err|unc|num|count|time|flag)", re.I)
_ZENITHS = ("satze", "view_zenith", "sensor_zenith_angle", "satellite_zenith_angle", "platform_zenith_angle")
_OF_A_RESULT = ("SHARPNET_METHOD", "SHARPNET_OPTIONS", "SHARPNET_SENSOR")
_HOURS = {"s": 1 / 3600, "m": 1 / 60, "h": 1.0, "d": 24.0}
_BRIGHTNESS = (50.0, 350.0)


def read(path: Path) -> list[Product] | None:
    return _read(open_container(path)) if is_container(path) else None


@lru_cache(maxsize=4)  # A batch asks once for each date.
def _read(container: Container) -> list[Product] | None:
    return products(container) if is_known(container) else None


def is_known(container: Container) -> bool:
    """Tell whether a file has a time, a product's layers or quality flags. Without any it is a plain raster."""
    main = _main(container)
    return main is not None and bool(
        cf.clock(container, main) or _modis_kind(container) or any(map(_is_flag, container.variables.values()))
    )


def products(container: Container) -> list[Product] | None:
    """Return one product for each time, or None if the main variable is not a series of single images."""
    main = _main(container)
    if main is None or (layout := cf.layout(container, main)) is None or not layout.holds(main):
        return None
    label, files = container.label, (container.path,) if container.path else ()
    variables = [variable for variable in container.variables.values() if layout.holds(variable)]
    packed = {variable.name: coding_of(variable) for variable in variables}
    kind, found = _modis_kind(container), []
    for step, time in enumerate(_times(container, main)):
        day = time.without_hour() if time else None
        images = {v.name: StoredImage(v.name, layout.opener(v, step, label), packed[v.name]) for v in variables}
        product = modis_layers.product(kind, images.values(), label, files, day) if kind else None
        found.append(product or _general(container, main, images, layout.grid, time))
    if not found:
        raise SharpnetError(f"{label} has an empty time axis, so it holds no image. Export it again.")
    return found


def _modis_kind(container: Container) -> str | None:
    if any(str(key).lower().startswith("sharpnet_") for key in container.attrs):  # Results keep their input's names.
        return None
    named = modis_layers.KIND.search(f"{container.label} {container.text('title')}")
    return named[0] if named else modis_layers.implied_kind(container.variables)


def _main(container: Container) -> Variable | None:
    """Return the main variable: the temperature, or else the albedo, or else the first that is no quality layer."""

    def rank(variable: Variable) -> tuple[bool, ...]:
        name = variable.name
        return (
            _is_flag(variable),
            not _TEMPERATURE.fullmatch(name),
            not _TEMPERATURE.fullmatch(variable.text("standard_name")),
            bool(_STATISTIC.search(name)),
            not _is_channel(variable) and hinted_quantity(name) is None,
            "night" in name.lower(),
        )

    images = [v for v in container.variables.values() if cf.axis(container, v, "X") and cf.axis(container, v, "Y")]
    return min(images, key=rank, default=None)


def _is_flag(variable: Variable) -> bool:
    return is_quality(variable.name) or "flag_meanings" in variable.attrs or bool(rules_of(variable.name))


def _times(container: Container, main: Variable) -> list[Acquisition | None]:
    line = cf.clock(container, main)
    stated = acquisition_time({key: container.text(key) for key in container.attrs}, container.label)
    if line is None or (stated and not line.dims and line.name == "t"):  # GOES goes by the start of its scan.
        return [stated]
    return list(cf.times(line, container.label))


def _general(
    container: Container, main: Variable, images: dict[str, StoredImage], grid: Grid, time: Acquisition | None
) -> Product:
    layers, roles = {}, roles_in(list(images))
    for name in dict.fromkeys((main.name, *images)):
        variable = container.variables[name]
        if name == main.name or not _is_flag(variable) or roles[name] == CLASSES:
            # An uncertainty of 2 K is no temperature, and must not be taken for Celsius.
            unit = None if name != main.name and _STATISTIC.search(name) else _unit(variable)
            layer = Layer.coded(images[name].open, unit, images[name].coding)
            masks, usual = _masks(container, variable, images), _BRIGHTNESS if _is_channel(variable) else None
            role = roles[name]
            counts = not images[name].coding.scaled and bool(role in REFLECTANCES + INDICES or _LANDSAT.fullmatch(name))
            layers[name] = replace(layer, role=role, flags=masks, usual=usual, counts=counts)
    zenith = next((layers[name] for name in layers if name.lower() in _ZENITHS), None)
    if zenith is not None:
        zenith = replace(zenith, unit="degree", convert=lambda values, _: np.abs(values))
    elif grid.crs.to_dict().get("proj") == "geos":
        zenith = Layer(lazy(lambda: geostationary_zenith(grid), grid, container.label), "degree")
    hours = _hours(container.variables["dtime"], images["dtime"], time) if "dtime" in images and time else None
    layers[main.name] = replace(layers[main.name], view_zenith=zenith, time=hours)
    with_role = tuple(name for name, layer in layers.items() if layer.role)
    aliases = {
        part: name
        for name in layers
        for part in ("day", "night")
        if _TEMPERATURE.fullmatch(name) and part in name.lower()
    }
    files = (container.path,) if container.path else ()
    guides = () if hinted_quantity(main.name) or _TEMPERATURE.fullmatch(main.name) else with_role
    if _is_channel(main):
        guides = tuple(name for name in layers if _is_channel(container.variables[name]))
    tags = {key: container.text(key) for key in _OF_A_RESULT if key in container.attrs}
    if any(name.lower() == "scl" or re.fullmatch(r"b(0\d|8a)", name.lower()) for name in images):
        tags["SPACECRAFT_NAME"] = "Sentinel-2"
    kind = _kind(container)
    return Product(kind, container.label, files, layers, main.name, time, guides, aliases=aliases, tags=tags)


def _is_channel(variable: Variable) -> bool:
    """Tell whether a variable is a brightness temperature, and not the spread, count or time of one."""
    names = f"{variable.name} {variable.text('standard_name')}".lower()
    return bool(re.search("^tb|brightness_temp", names)) and not _STATISTIC.search(names)


def _unit(variable: Variable) -> str | None:
    """Return a variable's unit, with temperatures spelt ``K`` or ``degC`` so that their range is checked."""
    text = variable.text("units")
    if text == "1" and variable.text("standard_name") == "surface_albedo":
        return "albedo"
    with suppress(SharpnetError):
        if (unit := parse_unit(text, "")) and unit.quantity == "temperature":
            return unit.symbol
    return text or None


def _kind(container: Container) -> str:
    """Return the product's kind. It differs for files that must not form a mosaic, such as day and night."""
    name = f"{container.text('dataset_name')} {container.label}"
    if match := re.search(r"ABI-L2-(LST\w*)-M\d_G(\d\d)", name):
        return f"GOES-{match[2]} ABI {match[1]}"
    if match := re.search(r"ESACCI-LST-L3\w-LST-(\w+)-[\d.]+deg_\w+?(_(DAY|NIGHT|ASC|DES)C?)?-", name):
        return f"ESA CCI LST {match[1]} {(match[3] or '').lower()}".strip()
    return "CF netCDF" if container.path else "xarray"


def _masks(container: Container, variable: Variable, images: dict[str, StoredImage]) -> tuple[QualityRule, ...]:
    """Return the masks of the flags that a variable lists as ancillary, or else of all flags of its overpass."""
    listed = variable.text("ancillary_variables").split()
    others = [name for name in images if name != variable.name and are_simultaneous(name, variable.name)]
    found: tuple[QualityRule, ...] = ()
    for name in others:
        rules = rules_of(name, " ".join([container.label, *images]))
        if name in listed or (not listed and (rules or is_quality(name) or "cloud" in name.lower())):
            rules = tuple(netcdf_quality.rules(container.variables[name])) or rules
        found += flags(rules, images[name].open)
    if _TEMPERATURE.fullmatch(variable.name) and (error := images.get(f"{variable.name}_uncertainty")):
        over = mapped(error.open, lambda raw: (error.coding.decode(raw) > 2).astype(np.uint8))
        found += (QualityRule("error over 2 K", over, lambda codes: codes > 0, "strict"),)
    return found


def _hours(variable: Variable, image: StoredImage, time: Acquisition) -> Layer:
    """Return the layer of each pixel's time of day, from its offset to the file's time."""
    factor = _HOURS.get(variable.text("units")[:1].lower(), _HOURS["s"])
    return Layer(mapped(image.open, lambda raw: time.clock_hours + image.coding.decode(raw) * factor), "h")


def geostationary_zenith(grid: Grid) -> Array:
    """Return a geostationary grid's view zenith in degrees, by the law of sines on an Earth stretched to a sphere."""
    terms = grid.crs.to_dict()
    height, radius, stretch = terms["h"], 6378137.0, 1.0033640898
    x = (grid.to_map(0, np.arange(grid.width) + 0.5)[0] / height).astype(np.float32)[None]
    y = (grid.to_map(np.arange(grid.height) + 0.5, 0)[1] / height).astype(np.float32)[:, None]
    goes = "sweep=x" in grid.crs.to_wkt()
    east, north = (np.tan(x) / np.cos(y), np.tan(y)) if goes else (np.tan(x), np.tan(y) / np.cos(x))
    sine = np.sin(np.arctan(np.hypot(east, north * stretch))) * (1 + height / radius)
    return np.degrees(np.arcsin(np.where(sine <= 1, sine, np.nan)))
