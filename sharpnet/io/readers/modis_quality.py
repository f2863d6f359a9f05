"""The named masks in the quality layers of MODIS and VIIRS land products."""

from collections.abc import Callable
from typing import Literal

from sharpnet.io.formats.product import Opener, QualityRule, bits
from sharpnet.io.raster.source import Array, BoolArray

Rule = tuple[str, Callable[[Array], BoolArray], Literal["fill", "relaxed", "strict", "water"]]


def flags(rules: tuple[Rule, ...], opener: Opener) -> tuple[QualityRule, ...]:
    return tuple(QualityRule(name, opener, test, rule) for name, test, rule in rules)


def _among(*codes: int) -> Callable[[Array], BoolArray]:
    return bits(0, 7, among=codes)


def _doubtful(test: Callable[[Array], BoolArray]) -> Callable[[Array], BoolArray]:
    """Limit a test to pixels whose first two quality bits say that the detailed fields apply."""
    return lambda codes: bits(0, 2)(codes) & test(codes)


_MADE: tuple[Rule, ...] = (
    ("cloud", bits(0, 2, among=(2,)), "relaxed"),
    ("not produced", bits(0, 2, among=(3,)), "relaxed"),
)
_LOWER: Rule = ("lower quality", bits(0, 2), "strict")
_BAD_INPUT: Rule = ("bad input", bits(2, 2, among=(1, 3)), "relaxed")

MOD11: tuple[Rule, ...] = (*_MADE, ("error over 2 K", _doubtful(bits(6, 2, among=(2, 3))), "relaxed"), _LOWER)
MOD11_SWATH: tuple[Rule, ...] = (*_MADE, ("near cloud", bits(4, 2, among=(1, 2, 3)), "strict"), _LOWER)
# In MOD21 and VNP21 a higher accuracy code is better.
MOD21: tuple[Rule, ...] = (
    *_MADE,
    ("cloud", bits(4, 2, among=(3,)), "relaxed"),
    ("cirrus", bits(4, 2), "relaxed"),
    ("near cloud", bits(4, 2, among=(2,)), "relaxed"),
    _BAD_INPUT,
    ("error over 2 K", bits(14, 2, among=(0,)), "relaxed"),
    _LOWER,
)
MOD21_COMPOSITE: tuple[Rule, ...] = (*_MADE, _BAD_INPUT, ("error over 2 K", bits(6, 2, among=(0,)), "relaxed"), _LOWER)

_CLOUDS: tuple[Rule, ...] = (
    ("cloud", bits(0, 2, among=(1, 2)), "relaxed"),
    ("cloud", bits(10), "relaxed"),
    ("shadow", bits(2), "relaxed"),
    ("near cloud", bits(13), "strict"),
    ("snow", bits(15), "strict"),
)
STATE: tuple[Rule, ...] = (
    *_CLOUDS,
    ("cirrus", bits(8, 2, among=(2, 3)), "strict"),
    ("aerosol", bits(6, 2, among=(3,)), "strict"),
    ("snow", bits(12), "strict"),
    ("water", bits(3, 3, among=(0, 3, 5, 6, 7)), "water"),
)
VIIRS_STATE: tuple[Rule, ...] = (*_CLOUDS, ("water", bits(3, 3, among=(2, 3)), "water"))
BAND_QUALITY: tuple[Rule, ...] = (("not produced", bits(0, 2, among=(2, 3)), "relaxed"), _LOWER)
VIIRS_QF1: tuple[Rule, ...] = (("cloud", bits(2, 2, among=(2, 3)), "relaxed"), ("possible cloud", bits(2, 2), "strict"))
VIIRS_QF2: tuple[Rule, ...] = (
    ("shadow", bits(3), "relaxed"),
    ("aerosol", bits(4), "strict"),
    ("snow", bits(5), "strict"),
    ("cirrus", bits(6, 2, among=(1, 2, 3)), "strict"),
    ("water", bits(0, 3, among=(2, 3)), "water"),
)

RELIABILITY: tuple[Rule, ...] = (
    ("cloud", _among(3), "relaxed"),
    ("snow", _among(2), "relaxed"),
    ("estimated", _among(4), "relaxed"),
    ("lower quality", _among(1), "strict"),
)
VIIRS_RELIABILITY: tuple[Rule, ...] = (
    ("cloud", _among(9), "relaxed"),
    ("shadow", _among(7), "relaxed"),
    ("snow", _among(8), "relaxed"),
    ("estimated", _among(10, 11), "relaxed"),
    ("low quality", _among(5, 6), "relaxed"),
    ("lower quality", _among(3, 4), "strict"),
)
VI_QUALITY: tuple[Rule, ...] = (*_MADE, ("snow", bits(14), "relaxed"), _LOWER)
VI_WATER: tuple[Rule, ...] = (("water", bits(11, 3, among=(0, 3, 5, 6, 7)), "water"),)
VIIRS_VI_WATER: tuple[Rule, ...] = (("water", bits(11, 3, among=(2, 3)), "water"),)
# Odd codes are magnitude inversions. Codes 2 and 3 add that band 5 or 6 had dead detectors.
INVERSION: tuple[Rule, ...] = (("magnitude inversion", bits(0), "strict"),)
