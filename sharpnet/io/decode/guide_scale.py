"""The scale and offset that give a guide's bands their physical range."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from sharpnet.errors import warn
from sharpnet.io.decode import product_hints as hints
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.roles import INDICES, REFLECTANCES, Identity
from sharpnet.io.raster.source import Array, RasterSource

_TEN_THOUSAND = Coding(1e-4, basis="scaled by 0.0001")
_LANDSAT_2 = replace(hints.LANDSAT_REFLECTANCE, basis="read as Landsat Collection 2 reflectance")
_OLI_1 = replace(hints.OLI_LEVEL_1, basis="read as Landsat Level 1 reflectance, without the sun's angle")
_SENTINEL_SHIFTED = replace(hints.SENTINEL_2, basis="read as Sentinel-2 reflectance with the offset of baseline 04.00")
SENTINEL_UNKNOWN = Coding(1e-4, basis="read as Sentinel-2 reflectance without an offset")
_FOOT = 0.3048
_REMEDY = "Declare the true figures with 'gdal_edit -scale ... -offset ...'."


def choose_codings(source: RasterSource, identities: Sequence[Identity], sample: Array) -> list[Coding]:
    """Return a coding for each band of a guide. ``sample`` holds valid pixels as (band, pixel)."""
    sample = sample[:, :: max(sample.shape[1] // 50_000, 1)].astype(float)
    # The reflectance bands of a file share one coding, since a dark band says little by itself.
    pooled = [
        index for index, band in enumerate(source.bands) if identities[index].role in REFLECTANCES and not band.scaled
    ]
    shared = _reflectance(source, identities[pooled[0]].sensor, sample[pooled]) if pooled else Coding()
    codings = []
    for index, (band, (role, *_), values) in enumerate(zip(source.bands, identities, sample, strict=True)):
        peak = np.percentile(np.abs(values), 99)
        bounded = role in (*REFLECTANCES, *INDICES, "albedo", "emissivity", "cover")
        if index in pooled:
            codings.append(shared)
        elif role == "elevation" and re.search(r"\b(ft|feet|foot)|ftus", (band.unit or "").lower()):
            codings.append(Coding(band.scale * _FOOT, band.offset * _FOOT, basis="converted from feet to metres"))
        elif bounded and band.scale < 0.01 and source.dtype.kind == "f" and 0 < peak <= 2:
            codings.append(Coding(basis="already scaled, so the scale tag was not applied"))
        elif band.scaled or not bounded or peak <= 3:
            codings.append(Coding(band.scale, band.offset))
        else:
            codings.append(_bounded(source, str(role), peak))
    _check_sign(source, identities, codings, sample)
    return codings


def _reflectance(source: RasterSource, sensor: str, values: Array) -> Coding:
    low, middle, high = np.percentile(values, (1, 50, 99))
    if high <= 3:
        return Coding()
    names = " ".join([source.filename, *(band.name for band in source.bands)]).lower()
    if high <= 255:
        warn(
            f"{source.label} holds reflectance bands as numbers up to {high:.0f}, with no scale. They are used as they "
            f"are, so indices derived from them are rough. {_REMEDY}"
        )
        return Coding()
    if hints.LANDSAT_LEVEL_2_NAME.search(names) and middle > 5000:
        return _LANDSAT_2
    if hints.OLI_LEVEL_1_NAME.search(names) and "sr_" not in names and middle > 4000:
        return _OLI_1
    if sensor == "msi" and "hls" not in names:
        return _sentinel(source)
    if low > 6000 and source.dtype != np.int16:
        warn(
            f"{source.label} declares no scale, and its values ({low:.0f} to {high:.0f}) were taken for Landsat "
            f"Collection 2 counts (scale 0.0000275, offset -0.2). If that is wrong: {_REMEDY}"
        )
        return _LANDSAT_2
    return _TEN_THOUSAND


def _sentinel(source: RasterSource) -> Coding:
    """Return a Sentinel-2 band's coding. Only ESA's own files are sure to carry the offset of baseline 04.00."""
    for key in "BOA_ADD_OFFSET", "RADIO_ADD_OFFSET":
        if re.fullmatch(r"-?\d+(\.0*)?", source.tags.get(key, "")):
            return _SENTINEL_SHIFTED if float(source.tags[key]) else _TEN_THOUSAND
    baseline = re.search(r"_N(0\d{3})_", str(source.path.absolute()) if source.path else "")
    number = baseline[1] if baseline else source.tags.get("PROCESSING_BASELINE", "").replace(".", "")
    if number.isdigit():
        return _SENTINEL_SHIFTED if int(number) >= 400 else _TEN_THOUSAND
    time = stated_time(source)
    recent = time is not None and time.day >= date(2022, 1, 25)
    return _SENTINEL_SHIFTED if recent and source.filename.lower().endswith(".jp2") else SENTINEL_UNKNOWN


def _bounded(source: RasterSource, role: str, peak: float) -> Coding:
    """Return the coding of an index, albedo, emissivity or cover that is stored as numbers too large for it."""
    name = f"{source.filename} {source.bands[0].name}".lower()
    if role == "cover" and peak <= 100:
        return Coding(0.01, basis="read as percent")
    if role == "albedo" and hints.MODIS_ALBEDO_NAME.search(name):
        return replace(hints.MODIS_ALBEDO, basis="scaled by 0.001")
    if (255 if role in INDICES else 1000) < peak <= 12000:
        return _TEN_THOUSAND
    warn(
        f"{source.label} holds {role} as numbers up to {peak:.0f}, with no scale. They are used as they are. {_REMEDY}"
    )
    return Coding()


def _check_sign(source: RasterSource, identities: Sequence[Identity], codings: Sequence[Coding], sample: Array) -> None:
    for identity, coding, values in zip(identities, codings, sample, strict=True):
        negative = np.mean(values * coding.scale + coding.offset < -0.01)
        if identity.role in REFLECTANCES and negative > 0.1:
            warn(
                f"{source.label}: {negative:.0%} of the {identity.role} reflectances are negative, so an offset may "
                f"have been applied twice. {_REMEDY}"
            )
            return
