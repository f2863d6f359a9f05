"""Checking the constants that a user gives for a retrieval."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sharpnet.errors import SharpnetError, unknown
from sharpnet.tasks.lst.single_channel import CHANNELS, Channel

Numbers = float | str | Sequence[float] | Sequence[Sequence[float]]
"""Numbers, or the same as text with commas between them."""

_C1, _C2 = 1.19104e8, 14387.7  # Planck's constants for micrometres.

_FILE_NAMES = {
    "Landsat 4": (r"lt0?4", None),
    "Landsat 5": (r"lt0?5", "landsat-5"),
    "Landsat 7": (r"le0?7", "landsat-7"),
    "band 11 of Landsat": (r"l[ct]0?[89].*_b11", None),
    "Landsat 8": (r"l[ct]0?8", "landsat-8"),
    "Landsat 9": (r"l[ct]0?9", None),
}
"""How a product's file name starts, and the band that has its constants."""


def per_band(given: Numbers, flag: str, size: int, bands: int) -> list[list[float]]:
    """Split a user's numbers into a list of ``size`` for each band, or refuse them."""
    try:
        numbers = np.array(given.split(",") if isinstance(given, str) else given, float).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if len(numbers) != size * bands or not np.isfinite(numbers).all():
        wanted = f"{size} numbers" if size > 1 else "a number"
        each = f" for each of the {bands} bands" if bands > 1 else ""
        raise SharpnetError(f"{flag} is {given!r}. Give {wanted}{each}, with decimal points, and commas between.")
    return numbers.reshape(bands, size).tolist()


def channels(
    band: str | Sequence[str] | None,
    k1: Numbers | None,
    k2: Numbers | None,
    psi: Numbers | None,
    count: int,
    stated: Channel | None = None,
) -> list[Channel]:
    """Return each band's constants: a named band's, or those ``stated`` by the file, replaced by any given."""
    if band is None and stated is None and (k1 is None or k2 is None):
        raise SharpnetError(f"The band's constants are unknown. Give --band ({', '.join(CHANNELS)}), or --k1 and --k2.")
    found = [stated or Channel(0, 0)] * count
    if band is not None:
        names = [str(name).strip().lower() for name in (band.split(",") if isinstance(band, str) else band)]
        for name in set(names) - set(CHANNELS):
            raise unknown("thermal band", name, CHANNELS)
        if len(names) != count:
            raise SharpnetError(f"--band names {len(names)} band(s), but the radiance has {count}. Name each in order.")
        found = [CHANNELS[name] for name in names]
    if k1 is not None:
        found = [replace(old, k1=new) for old, (new,) in zip(found, per_band(k1, "--k1", 1, count), strict=True)]
    if k2 is not None:
        found = [replace(old, k2=new) for old, (new,) in zip(found, per_band(k2, "--k2", 1, count), strict=True)]
    if psi is not None:
        found = [replace(old, psi=tuple(new)) for old, new in zip(found, per_band(psi, "--psi", 9, count), strict=True)]
    for channel in found:
        # Both follow from the band's wavelength, which shows up constants that are swapped or in other units.
        if not (900 < channel.k2 < 4800 and 0.8 < channel.k1 / (_C1 * (channel.k2 / _C2) ** 5) < 1.25):
            raise SharpnetError(
                f"K1 = {channel.k1:g} and K2 = {channel.k2:g} are not those of a thermal band. "
                "Give --k1 in W/m2/sr/um and --k2 in kelvin, such as 774.89 and 1321.08."
            )
        if stated and not np.allclose((channel.k1, channel.k2), (stated.k1, stated.k2), rtol=0.02):
            raise SharpnetError(
                f"The product's metadata gives K1 = {stated.k1:g} and K2 = {stated.k2:g}, which the options "
                "contradict. Leave out --band, --k1 and --k2."
            )
    return found


def check_sensor(filename: str, channel: Channel) -> None:
    """Refuse the constants of a named band for a Landsat file of another sensor."""
    named = next((name for name, known in CHANNELS.items() if known == channel), None)
    sensor, own = next(
        ((sensor, own) for sensor, (start, own) in _FILE_NAMES.items() if re.match(start, filename.lower())),
        ("", named),
    )
    if named not in (None, own):
        remedy = f"--band {own}" if own else "the --k1 and --k2 of its metadata"
        raise SharpnetError(f"{filename} is from {sensor}, going by its name, but --band is {named}. Give {remedy}.")


def atmospheres(given: Numbers, count: int) -> list[list[float]]:
    """Each band's transmittance, and its upwelling and downwelling radiance."""
    found = per_band(given, "--atmosphere", 3, count)
    if not all(0 < through <= 1 and 0 <= up < 15 and 0 <= down < 15 for through, up, down in found):
        raise SharpnetError(
            f"--atmosphere is {given!r}. Give the transmittance (0 to 1), then the upwelling and the downwelling "
            "radiance in W/m2/sr/um, such as 0.85,1.2,2.0."
        )
    return found
