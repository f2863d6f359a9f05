"""The facts about known products that are needed before a reader is chosen: names, scales, bands and pixel sizes.

They serve files that have lost their metadata. The readers take the same facts from here, so each stands once.
"""

import re
from typing import NamedTuple

import numpy as np

from sharpnet.io.decode.coding import Coding
from sharpnet.io.raster.source import Array
from sharpnet.utils.times import Acquisition

LANDSAT_TEMPERATURE = Coding(0.00341802, 149.0, (0,), (1, 65535))
LANDSAT_REFLECTANCE = Coding(2.75e-5, -0.2, (0,))
OLI_LEVEL_1 = Coding(2e-5, -0.1, (0,))
SENTINEL_2 = Coding(1e-4, -0.1, (0, 65535))
MODIS_TEMPERATURE = Coding(0.02, 0.0, (0,), (7500, 65535))
MODIS_ALBEDO = Coding(1e-3, 0.0, (32767,), (0, 1000))
ASTER_TEMPERATURE = Coding(0.1, 0.0, (0, 2000))

LANDSAT_LEVEL_2_NAME = re.compile(r"sr_b\d|_l2s[pr]_")
OLI_LEVEL_1_NAME = re.compile(r"l[co]0[89]_l1|l[co]8\d{13}")
MODIS_ALBEDO_NAME = re.compile(r"mcd43|vnp43|[bw]sa")

LANDSAT_THERMAL_METRES = {4: 120.0, 5: 120.0, 7: 60.0, 8: 100.0, 9: 100.0}
"""By satellite, the size of the thermal pixels, which are all delivered at 30 m."""
SENSOR_NAMES = {
    "oli": r"(?<![a-z])(l[co]0?[89]|landsat[ _-]?0?[89](?!\d)|l[89](?![a-z\d])|hls\.l30)",
    "tm": r"(?<![a-z])(lt0?[45]|le0?7|landsat[ _-]?0?[457](?!\d)|l[57](?![a-z\d]))",
    "msi": r"(?<![a-z])(s2[a-d]?(?![a-z\d])|sentinel[ _-]?2|msil[12]|hls\.s30|t\d\d[a-z]{3}_\d{8}t)",
    "modis": r"(?<![a-z])(m[oyc]d(09|43))",
    "other": r"(?<![a-z])(m[oyc]d\d\d|ast_|aster|vnp\d\d|viirs|abi-)",
}
"""By sensor, the pattern of lower-case names that mention it."""
BAND_NUMBERS = {
    "oli": (2, 3, 4, 5, 6, 7),
    "tm": (1, 2, 3, 4, 5, 7),
    "msi": (2, 3, 4, 8, 11, 12),
    "modis": (3, 4, 1, 2, 6, 7),
}
"""By sensor, the numbers of its blue, green, red, near infrared and two shortwave infrared bands."""


class _Counts(NamedTuple):
    """A product's raw counts: the names of its files, the range of a scene's median, and how to decode them."""

    name: str
    pattern: str
    medians: tuple[float, float]
    coding: Coding
    units: str

    @property
    def advice(self) -> str:
        offset = f" --offset {self.coding.offset:g}" if self.coding.offset else ""
        return f"If it is {self.name}, pass --scale {self.coding.scale:g}{offset} --units {self.units}."


_BY_NAME = (
    _Counts("MODIS or VIIRS albedo", r"mcd43|vnp43|[bw]sa", (10, 1000), MODIS_ALBEDO, "albedo"),
    _Counts("MODIS or VIIRS albedo", r"albedo", (100, 1000), MODIS_ALBEDO, "albedo"),
    _Counts("albedo times 10,000", r"albedo", (1000, 10000), Coding(1e-4), "albedo"),
    _Counts("Landsat Collection 2", r"st_b(10|6)|l2sp|lwir", (20000, 65535), LANDSAT_TEMPERATURE, "K"),
    _Counts(
        "MODIS, VIIRS or ECOSTRESS LST", r"m[oy]d[12]1|vnp21|(?<![a-z])eco", (10000, 18000), MODIS_TEMPERATURE, "K"
    ),
    _Counts("ASTER AST_08", r"ast_?08|kinetic", (2000, 3700), ASTER_TEMPERATURE, "K"),
    _Counts("HLS thermal", r"hls\.l30", (-6000, 8000), Coding(0.01), "C"),
    _Counts("GOES ABI LST", r"abi-l2", (9200, 56000), Coding(0.0025, 190), "K"),
    _Counts("Sentinel-3 LST", r"sl_2_lst|slstr|lst_in(?![a-z])|sentinel.?3", (-32767, 32767), Coding(0.002, 290), "K"),
    _Counts("ESA CCI LST", r"esacci", (-8000, 8000), Coding(0.01, 273.15), "K"),
    _Counts("LSA-SAF LST", r"lsasaf", (-8000, 8000), Coding(0.01), "C"),
)
# Products that are stored unsigned, and whose counts differ enough to be told without a name.
_BY_RANGE = (
    _Counts("MODIS, VIIRS or ECOSTRESS LST", "", (11000, 17500), MODIS_TEMPERATURE, "K"),
    _Counts("Landsat Collection 2", "", (33000, 60000), LANDSAT_TEMPERATURE, "K"),
    _Counts("ASTER AST_08", "", (2300, 3500), ASTER_TEMPERATURE, "K"),
)
_WIDEST_SPAN = 60  # Kelvins between a scene's cold and hot ground.
_NATIVE_SIZES = (
    (r"lst_(day_|night_)?1km|(m[oy]d|vnp)[12]1a", 926.625),
    (r"mcd43a|albedo_[bw]sa", 463.313),
    (r"st_b10|lwir11|hls\.l30.*b1[01]", LANDSAT_THERMAL_METRES[8]),
    (r"le07.*st_b6", LANDSAT_THERMAL_METRES[7]),
    (r"st_b6", LANDSAT_THERMAL_METRES[5]),
)
_LEVEL_1 = re.compile(r"l[cote]0\d_l1|\bl[cote]\d{14}[a-z]{3}\d\d_b|ast_l1")
# The first pattern that matches wins. Names hold processing times too, so each is tied to its product.
_TIMES_IN_NAMES = (
    (r"L[COTEM]0\d_L[12]\w\w_\d{6}_(\d{8})_", "%Y%m%d"),
    (r"L[COTE]0\d_\d{6}_(\d{8})", "%Y%m%d"),
    (r"^L[COTEM]\d{7}(\d{7})(?!\d)", "%Y%j"),
    (r"\.A(\d{7}\.\d{4})\.", "%Y%j.%H%M"),
    (r"\.A(\d{7})[._]", "%Y%j"),
    (r"_doy(\d{13})_", "%Y%j%H%M%S"),
    (r"_doy(\d{7})_", "%Y%j"),
    (r"AST_\w+?_00\d(\d{14})_", "%m%d%Y%H%M%S"),
    (r"ABI-L.*_s(\d{13})\d_", "%Y%j%H%M%S"),
    (r"HLS\..*\.(\d{7}T\d{6})\.", "%Y%jT%H%M%S"),
    (r"(?:^ECO|^S[23][A-D]_|^T\d\d[A-Z]{3}).*?_(\d{8}T\d{6})", "%Y%m%dT%H%M%S"),
    (r"^S2[A-D]_\d\d?[A-Z]{3}_(\d{8})_", "%Y%m%d"),
    (r"LSASAF.*_(\d{12})(?!\d)", "%Y%m%d%H%M"),
)


def time_in_product_name(filename: str) -> Acquisition | None:
    """Return the acquisition time in a name that a known product's provider gave.

    >>> print(time_in_product_name("MOD11A1.A2020048.h20v03.061.2021006215030.hdf"))
    2020-02-17
    """
    for pattern, layout in _TIMES_IN_NAMES:
        if match := re.search(pattern, filename):
            try:
                return Acquisition.parse(match[1], layout)
            except ValueError:
                return None
    return None


def native_size_in_name(names: str) -> float | None:
    """Return the pixel size in metres of the sensor whose product the names of a file and its band mention."""
    return next((size for pattern, size in _NATIVE_SIZES if re.search(pattern, names.lower())), None)


def advice(names: str, counts: Array, *, signed: bool) -> str:
    """Return advice on decoding raw counts. Figures are offered only for a product that the evidence points to.

    Args:
        names: Those of the file and the band.
        counts: The band's distinct values.
        signed: Whether they are stored as signed 16-bit numbers, as products with an offset are.
    """
    names = names.lower()
    if _LEVEL_1.search(names):
        return (
            "Level 1 counts are radiance, not temperature: put the MTL file beside them, or sharpen radiance with "
            "--units radiance and the band's RADIANCE_MULT and RADIANCE_ADD from the metadata as --scale and --offset."
        )
    low, median, high = np.percentile(counts, (1, 50, 99))
    named = [product for product in _BY_NAME if re.search(product.pattern, names)]
    unnamed = [p for p in _BY_RANGE if not (named or signed) and (high - low) * p.coding.scale < _WIDEST_SPAN]
    fitting = (product.advice for product in named + unnamed if product.medians[0] <= median <= product.medians[1])
    return next(fitting, "Pass the --scale, --offset and --units that the product's documents give.")
