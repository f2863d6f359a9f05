"""The scale and offset that give a guide's bands their physical range."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sharpnet.errors import warn
from sharpnet.io.decode import product_hints as hints
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.reflectance import GUESSES, TEN_THOUSAND, reflectance_coding
from sharpnet.io.decode.roles import INDICES, REFLECTANCES, Identity
from sharpnet.io.raster.source import Array, RasterSource

_FOOT = 0.3048
_REMEDY = "Declare the true figures with 'gdal_edit -scale ... -offset ...'."


def choose_codings(source: RasterSource, identities: Sequence[Identity], sample: Array) -> list[Coding]:
    """Return a coding for each band of a guide. ``sample`` holds valid pixels as (band, pixel)."""
    sample = sample[:, :: max(sample.shape[1] // 50_000, 1)].astype(float)
    pooled, shared = undeclared_reflectances(source, identities), Coding()
    if pooled:
        counts = {str(identities[index].role): sample[index] for index in reversed(pooled)}
        shared = identities[pooled[0]].coding or reflectance_coding([source], identities[pooled[0]].sensor, counts)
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


def undeclared_reflectances(source: RasterSource, identities: Sequence[Identity]) -> list[int]:
    """Return the positions of the reflectance bands that have no scale."""
    return [
        index
        for index, (band, identity) in enumerate(zip(source.bands, identities, strict=True))
        if identity.role in REFLECTANCES and not band.scaled and not band.decoded
    ]


def warn_of_guesses(sources: Sequence[RasterSource], codings: Sequence[Sequence[Coding]]) -> None:
    """Warn once of each guess at a scale. ``codings`` are those of each source's bands."""
    for guess in GUESSES:
        if label := next(
            (source.label for source, own in zip(sources, codings, strict=True) if _has(own, guess)), None
        ):
            warn(f"{label} declares no scale, and was {guess.basis}. Indices made from it may be rough. {_REMEDY}")


def _has(codings: Sequence[Coding], guess: Coding) -> bool:
    return any(coding.basis == guess.basis for coding in codings)


def _bounded(source: RasterSource, role: str, peak: float) -> Coding:
    """Return the coding of an index, albedo, emissivity or cover that is stored as numbers too large for it."""
    name = f"{source.filename} {source.bands[0].name}".lower()
    if role == "cover" and peak <= 100:
        return Coding(0.01, basis="read as percent")
    if role == "albedo" and hints.MODIS_ALBEDO_NAME.search(name):
        return replace(hints.MODIS_ALBEDO, basis="scaled by 0.001")
    if (255 if role in INDICES else 1000) < peak <= 12000:
        return TEN_THOUSAND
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
