"""What a file's name tells of its product: when it was taken, and how its raw counts are most likely decoded."""

import re
from typing import NamedTuple

from sharpnet.utils.times import Acquisition


class _Product(NamedTuple):
    name: str
    pattern: str
    medians: tuple[float, float]
    options: str


_PRODUCTS = (
    _Product("MODIS or VIIRS albedo", r"mcd43|vnp43|albedo", (10, 1000), "--scale 0.001 --units albedo"),
    _Product("albedo times 10,000", r"albedo", (1000, 10000), "--scale 0.0001 --units albedo"),
    _Product("Landsat Collection 2", r"st_b(10|6)|l2sp", (20000, 65535), "--scale 0.00341802 --offset 149 --units K"),
    _Product("MODIS, VIIRS or ECOSTRESS LST", r"m[oy]d[12]1|vnp21|eco", (10000, 18000), "--scale 0.02 --units K"),
    _Product("ASTER AST_08", r"ast_?08|kinetic", (2000, 3700), "--scale 0.1 --units K"),
    _Product("HLS thermal", r"hls\.l30", (-6000, 8000), "--scale 0.01 --units C"),
    _Product("GOES ABI LST", r"abi-l2", (9200, 56000), "--scale 0.0025 --offset 190 --units K"),
    _Product("Sentinel-3 LST", r"sl_2_lst", (-32767, 32767), "--scale 0.002 --offset 290 --units K"),
    _Product("ESA CCI LST", r"esacci", (-8000, 8000), "--scale 0.01 --offset 273.15 --units K"),
    _Product("LSA-SAF LST", r"lsasaf", (-8000, 8000), "--scale 0.01 --units C"),
)
_BY_RANGE = (
    _Product("MODIS, VIIRS or ECOSTRESS LST", "", (11000, 17500), "--scale 0.02 --units K"),
    _Product("Landsat Collection 2", "", (33000, 60000), "--scale 0.00341802 --offset 149 --units K"),
    _Product("kelvin times 100", "", (23000, 33000), "--scale 0.01 --units K"),
    _Product("ASTER AST_08 or other kelvin times 10", "", (2300, 3500), "--scale 0.1 --units K"),
    _Product("Celsius times 100", "", (500, 6000), "--scale 0.01 --units C"),
    _Product("MODIS albedo", "", (10, 1000), "--scale 0.001 --units albedo"),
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


def advice(names: str, median: float) -> str:
    """How to decode counts with this median, from a file and band with these names."""
    names = names.lower()
    if _LEVEL_1.search(names):
        return (
            "Level 1 counts are radiance, not temperature: put the MTL file beside them, or sharpen radiance with "
            "--units radiance and the band's RADIANCE_MULT and RADIANCE_ADD from the metadata as --scale and --offset."
        )
    for products in _PRODUCTS, _BY_RANGE:
        fits = [p for p in products if re.search(p.pattern, names) and p.medians[0] <= median <= p.medians[1]]
        if fits:
            return " ".join(f"If it is {product.name}, pass {product.options}." for product in fits)
    return "Pass the product's --scale, --offset and --units."
