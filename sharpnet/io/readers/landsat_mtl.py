"""Parse Landsat's MTL metadata file, as text, XML or JSON, from any generation."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree import ElementTree

from sharpnet.errors import SharpnetError
from sharpnet.utils.times import Acquisition

_ROOTS = ("LANDSAT_METADATA_FILE", "L1_METADATA_FILE")
_Entry = tuple[str, str, str]

# Files from before 2012 have other keys, and call Landsat 7's two gains of band 6 "61" and "62".
_OLD_KEYS = (
    (r"^ACQUISITION_DATE$", "DATE_ACQUIRED"),
    (r"^SCENE_CENTER_SCAN_TIME$", "SCENE_CENTER_TIME"),
    (r"^BAND(\d+)_FILE_NAME$", r"FILE_NAME_BAND_\1"),
    (r"^LMAX_BAND(\d+)$", r"RADIANCE_MAXIMUM_BAND_\1"),
    (r"^LMIN_BAND(\d+)$", r"RADIANCE_MINIMUM_BAND_\1"),
    (r"^QCAL(MAX|MIN)_BAND(\d+)$", r"QUANTIZE_CAL_\1_BAND_\2"),
    (r"_BAND_6([12])$", r"_BAND_6_VCID_\1"),
)


class Mtl:
    """The entries of an MTL file. Where a Level 2 file repeats a key for Level 1, the Level 2 value is kept."""

    def __init__(self, text: str, label: str) -> None:
        self.label = label
        text = text.replace("\0", "").strip()
        try:
            if text.startswith("{"):
                entries = list(_nested(json.loads(text), ""))
            elif text.startswith("<"):
                entries = list(_elements(ElementTree.fromstring(text)))
            else:
                entries = list(_lines(text))
        except (ValueError, LookupError, ElementTree.ParseError, RecursionError) as error:
            raise self.damaged(str(error)) from error
        self.values: dict[str, str] = {}
        for _, key, value in sorted(entries, key=lambda entry: entry[0].startswith("LEVEL1_")):
            for old, new in _OLD_KEYS:
                key = re.sub(old, new, key)
            self.values.setdefault(key, value)
        self.level2 = {key for group, key, _ in entries if group.startswith("LEVEL2_")}

    def damaged(self, cause: str) -> SharpnetError:
        return SharpnetError(f"{self.label} is truncated or damaged ({cause}). Download it again.")

    def number(self, key: str, low: float = -math.inf, high: float = math.inf) -> float:
        if key not in self.values:
            raise self.damaged(f"it lacks {key}")
        try:
            value = float(self.values[key])
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and low <= value <= high):
            raise self.damaged(f"{key} is {self.values[key][:30]!r}")
        return value

    @property
    def satellite(self) -> int:
        found = re.fullmatch(r"LANDSAT_?(\d)", self.values.get("SPACECRAFT_ID", "").upper())
        if found is None:
            raise self.damaged("it names no Landsat in SPACECRAFT_ID")
        if found[1] not in "45789" or self.values.get("SENSOR_ID") == "MSS":
            raise SharpnetError(f"{self.label} is from a sensor with no thermal band. Use TM, ETM+ or OLI and TIRS.")
        return int(found[1])

    @property
    def time(self) -> Acquisition:
        day, clock = self.values.get("DATE_ACQUIRED", ""), self.values.get("SCENE_CENTER_TIME", "")[:8]
        try:
            time = Acquisition.parse(f"{day} {clock or '00:00:00'}", "%Y-%m-%d %H:%M:%S")
        except ValueError as error:
            raise self.damaged(f"DATE_ACQUIRED and SCENE_CENTER_TIME are {day[:20]!r} and {clock!r}") from error
        return time if clock else time.without_hour()

    def radiance(self, band: str) -> tuple[float, float]:
        """Return a band's radiance gain and offset.

        Before Collection 1 the stated gain has three decimals, which costs 0.4 K, so it is computed from the range.
        """
        keys = ("RADIANCE_MAXIMUM", "RADIANCE_MINIMUM", "QUANTIZE_CAL_MAX", "QUANTIZE_CAL_MIN")
        stated = f"RADIANCE_MULT_BAND_{band}" in self.values
        if stated:
            gain, offset = self.number(f"RADIANCE_MULT_BAND_{band}", 1e-9), self.number(f"RADIANCE_ADD_BAND_{band}")
            if not all(f"{key}_BAND_{band}" in self.values for key in keys):
                return gain, offset
        high, low, most, least = (self.number(f"{key}_BAND_{band}") for key in keys)
        if high <= low or most <= least:
            raise self.damaged(f"the radiances of band {band} span no range")
        exact = (high - low) / (most - least)
        if stated:
            rounding = 1e-3 if gain == round(gain, 3) else 1e-3 * exact
            if abs(gain - exact) > rounding or abs(offset + exact * least - low) > exact + 0.01:
                raise self.damaged(f"the gain and offset of band {band} do not fit its range")
            if abs(gain / exact - 1) < 1e-4:
                return gain, offset
        return exact, low - exact * least

    def planck(self, band: str) -> tuple[float, float]:
        """Return a thermal band's K1 and K2. Both follow from its wavelength, so each checks the other."""
        k2 = self.number(f"K2_CONSTANT_BAND_{band}", 1150, 1400)
        expected = 1.19104e8 * (k2 / 14387.7) ** 5
        return self.number(f"K1_CONSTANT_BAND_{band}", 0.97 * expected, 1.03 * expected), k2


def _lines(text: str) -> Iterator[_Entry]:
    groups: list[str] = []
    started = False
    for line in text.splitlines():
        key, equals, value = (part.strip() for part in line.partition("="))
        key, value = key.upper(), value.strip("\"'")
        if not equals:
            continue
        if key == "GROUP":
            started = started or value in _ROOTS
            groups.append(value)
        elif key == "END_GROUP":
            if not groups or groups.pop() != value:
                raise ValueError(f"the group {value[:40]} ends but never began")
        elif groups:
            yield groups[-1], key, value
    if groups or not started:
        raise ValueError(f"it ends inside the group {groups[-1][:40]}" if groups else "it holds no Landsat metadata")


def _nested(node: Mapping[str, Any], group: str) -> Iterator[_Entry]:
    for key, value in node.items():
        yield from _nested(value, key) if isinstance(value, dict) else [(group, key, str(value))]


def _elements(root: ElementTree.Element) -> Iterator[_Entry]:
    for group in root:
        for element in group:
            yield group.tag, element.tag, (element.text or "").strip()
