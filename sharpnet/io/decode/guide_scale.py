"""The scale and offset that give a guide's bands their physical range."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.io.decode import product_hints as hints
from sharpnet.io.decode import reflectance
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.roles import INDICES, REFLECTANCES, Identity
from sharpnet.io.raster.source import Array, RasterSource

_FOOT = 0.3048
_REMEDY = "Declare the true figures with 'gdal_edit -scale ... -offset ...'."
_UNSCALED = Coding(basis="used as stored, since it declares no scale and has no usual one")
_DOUBTS = {
    reflectance.SENTINEL_UNKNOWN.basis: (
        "does not say whether it has the offset of 1000 that Sentinel-2 has had since January 2022, and its values "
        "do not show it. Its scale is 0.0001, and its offset -0.1 if it has and 0 if not."
    ),
    reflectance.LANDSAT_LIKELY.basis: "declares no scale, and may be Landsat's counts or bright snow.",
    _UNSCALED.basis: "declares no scale, and holds numbers that are too large for its quantity.",
}


def choose_codings(source: RasterSource, identities: Sequence[Identity], sample: Array) -> list[Coding]:
    """Return a coding for each band of a guide. ``sample`` holds valid pixels as (band, pixel)."""
    sample = sample[:, :: max(sample.shape[1] // 50_000, 1)].astype(float)
    pooled, shared = unsettled_reflectances(source, identities), Coding()
    if pooled:
        counts = {str(identities[index].role): sample[index] for index in reversed(pooled)}
        first = identities[pooled[0]]
        shared = first.coding or reflectance.reflectance_coding([source], first.sensor, counts)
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
        elif band.scaled or band.decoded or not bounded or peak <= 3:
            codings.append(Coding(band.scale, band.offset, basis=band.basis))
        else:
            codings.append(_bounded(source, str(role), peak))
    _check_sign(source, identities, codings, sample)
    return codings


def unsettled_reflectances(source: RasterSource, identities: Sequence[Identity]) -> list[int]:
    """Return the positions of the reflectance bands that have no scale, or an offset that their values must confirm."""
    return [
        index
        for index, (band, identity) in enumerate(zip(source.bands, identities, strict=True))
        if identity.role in REFLECTANCES
        and not (band.decoded or band.basis)
        and (not band.scaled or reflectance.declares_sentinel_offset(band))
    ]


def check_not_guessed(label: str, coding: Coding, remedy: str = _REMEDY) -> None:
    """Refuse a guessed coding where the values themselves matter. A regression's own slopes make up for one."""
    if coding.basis in _DOUBTS:
        raise SharpnetError(f"{label} {_DOUBTS[coding.basis]} {remedy}")


def _bounded(source: RasterSource, role: str, peak: float) -> Coding:
    """Return the coding of an index, albedo, emissivity or cover that is stored as numbers too large for it."""
    name = f"{source.filename} {source.bands[0].name}".lower()
    if role == "cover" and peak <= 100:
        return Coding(0.01, basis="read as percent")
    if role == "albedo" and hints.MODIS_ALBEDO_NAME.search(name):
        return replace(hints.MODIS_ALBEDO, basis="scaled by 0.001")
    if (255 if role in INDICES else 1000) < peak <= 12000:
        return reflectance.TEN_THOUSAND
    return _UNSCALED


def _check_sign(source: RasterSource, identities: Sequence[Identity], codings: Sequence[Coding], sample: Array) -> None:
    """Refuse reflectances that an offset taken off twice has left just below zero. Standardised ones reach lower."""
    for band, (role, *_), coding, stored in zip(source.bands, identities, codings, sample, strict=True):
        if role not in REFLECTANCES or role == "blue" or band.decoded:  # Haze is often over-corrected in the blue.
            continue
        lowest, low = np.percentile(stored, (1, 20)) * coding.scale + coding.offset
        if lowest > -0.21 and low < -0.04:
            raise SharpnetError(
                f"{source.label}: over a fifth of the {role} reflectances are below -0.04, as when an offset is taken "
                f"off twice. Export the bands again, or add it back. {_REMEDY}"
            )
