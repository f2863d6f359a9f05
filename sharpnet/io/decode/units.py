"""Units of the coarse image: their spellings, their possible values, and what names say about them."""

import math
import re
from datetime import date
from typing import Literal, NamedTuple

from sharpnet.errors import SharpnetError
from sharpnet.io.raster.source import Band

Quantity = Literal["temperature", "albedo", "linear"]


class Unit(NamedTuple):
    """A unit of the coarse image. ``zero`` is added to reach kelvin.

    ``possible`` bounds any pixel, and ``usual`` the median of a scene.
    """

    symbol: str
    name: str
    quantity: Quantity
    zero: float
    possible: tuple[float, float]
    usual: tuple[float, float]


KELVIN = Unit("K", "kelvin", "temperature", 0.0, (150, 500), (175, 375))
CELSIUS = Unit("degC", "Celsius", "temperature", 273.15, (-123.15, 226.85), (-98.15, 101.85))
ALBEDO = Unit("albedo", "albedo", "albedo", 0.0, (-0.001, 1.001), (0, 1))
LINEAR = Unit("linear", "a linear quantity", "linear", 0.0, (-1e19, 1e19), (-1e19, 1e19))

CHOICES = "--units K, C, albedo, or linear (for radiance and anything else that averages linearly)"

_DEGREES = r"(deg(ree)?s?|o)?"
_SPELLINGS = {
    KELVIN: _DEGREES + r"(k|kelvins?|kelvink)",
    CELSIUS: _DEGREES + r"(c|celsius|celcius|centigrade|celsiusc)",
    ALBEDO: r"albedo(nounits)?|reflectance",
    LINEAR: r"linear|radiance|percent|[mµu]?(w|watts?)(per)?(m|cm|sr|square).*",
}
_OTHER_TEMPERATURES = _DEGREES + r"(f|fahrenheit|r|rankine)"
_FAHRENHEIT = r"fah?renheit|\bdeg(rees?)? ?f\b|\b(lst|temp|temperature)\b(.* f$| f\b)"
_SAYS_NOTHING = r"|1|none|na|nounits?|unitless|dimensionless|fraction|unknown|dn|counts?|digitalnumbers?|deg(ree)?s?"

_TROPIC = 23.44
_HOTTEST_NIGHT = 40.0  # No bound is lower, since a composite may bear the date of 1 January.

# Layers that come with a temperature product and share its name.
_COMPANIONS = {"err", "error", "uncertainty", "unc", "std", "view", "angl", "angle", "emis", "cdist", "atran", "emsd"}


def parse_unit(text: str | None, where: str) -> Unit | None:
    """Return the unit that ``text`` spells, or None if it names none. ``where`` begins the error for unknown units."""
    spelt = str(text or "").lower().replace("%", "percent").replace("℃", "c").replace("℉", "f")
    key = re.sub(r"[^a-z0-9µ]", "", spelt)
    for unit, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, key):
            return unit
    if re.fullmatch(_SAYS_NOTHING, key):
        return None
    if re.fullmatch(_OTHER_TEMPERATURES, key):
        raise SharpnetError(f"{where} '{text}', but temperatures must be in kelvin or Celsius. {fahrenheit_advice()}")
    raise SharpnetError(
        f"{where} '{text}', which is not a known unit of temperature, albedo or radiance. Use {CHOICES}."
    )


def check_not_fahrenheit(band: Band, stem: str, label: str) -> None:
    """Refuse a band whose unit, or else whose name or file's name, says Fahrenheit."""
    names = [band.unit] if band.unit and not re.fullmatch(_SAYS_NOTHING, band.unit.lower()) else [band.name, stem]
    if any(re.search(_FAHRENHEIT, " ".join(words(name.replace("℉", " degf").replace("°", " deg ")))) for name in names):
        raise SharpnetError(
            f"{label} is in Fahrenheit, going by '{' or '.join(filter(None, names))}', but temperatures must be in "
            f"kelvin or Celsius. {fahrenheit_advice(band.scale, band.offset)}"
        )


def fahrenheit_advice(scale: float = 1.0, offset: float = 0.0) -> str:
    """Return the options that read Fahrenheit as Celsius, given the band's own scale and offset."""
    scale, offset = scale / 1.8, (offset - 32) / 1.8
    return f"Convert Fahrenheit as it is read with --units C --scale {scale:.6g} --offset {offset:.6g}."


def hottest_scene(latitude: float, day: date | None, *, night: bool) -> float:
    """Return a bound in Celsius on the median of a scene, from the height of the sun at noon.

    >>> [round(hottest_scene(41, date(2002, month, 25), night=False)) for month in (6, 11)]
    [67, 40]
    """
    if day is None:
        zenith = max(abs(latitude) - _TROPIC, 0)
    else:
        zenith = abs(latitude + _TROPIC * math.cos(2 * math.pi * (day.timetuple().tm_yday + 10) / 365))
    return _HOTTEST_NIGHT if night else max(10 + 60 * math.cos(math.radians(zenith)), _HOTTEST_NIGHT)


def words(name: str) -> list[str]:
    """Split a band or file name into lower-case words and numbers."""
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def hinted_quantity(*names: str) -> Quantity | None:
    """Return the quantity that the names mention. The first name that mentions one decides."""
    patterns: dict[Quantity, str] = {
        "temperature": r"lstc?\d*|lste|lwir\d*|st|bt|tb|temp|temperature|celsius|degc|kelvin|m[oy]d[12]1\w*|vnp21\w*",
        "albedo": r"albedo\d*|bsa|wsa|mcd43\w*",
        "linear": r"radiance|rad|trad",
    }
    for name in names:
        if _COMPANIONS.intersection(words(name)):
            return None
        found = [key for key, pattern in patterns.items() if any(re.fullmatch(pattern, word) for word in words(name))]
        if found:
            return found[-1]  # ST_TRAD is the radiance that comes with a temperature product.
    return None
