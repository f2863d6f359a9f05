"""The quality layers of known products, told by name, so that they are decoded however they arrive."""

import re
from collections.abc import Callable, Mapping
from functools import partial

from sharpnet.io.decode.units import words
from sharpnet.io.formats.product import Opener, QualityRule, bits
from sharpnet.io.raster.source import Array, BoolArray
from sharpnet.io.readers import modis_quality as modis
from sharpnet.io.readers.modis_quality import Rule
from sharpnet.utils.times import Acquisition

_HIGH, _MEDIUM = partial(bits, count=2, among=(3,)), partial(bits, count=2, among=(2,))


def _among(*codes: int) -> Callable[[Array], BoolArray]:
    return bits(0, 8, among=codes)


LANDSAT: dict[str, tuple[Rule, ...]] = {
    "QA_PIXEL": (
        ("fill", bits(0), "fill"),
        ("cloud", bits(3), "relaxed"),
        ("cirrus", bits(2), "relaxed"),
        ("shadow", bits(4), "relaxed"),
        ("near cloud", bits(1), "relaxed"),
        ("possible cloud", _MEDIUM(8), "strict"),
        ("snow", bits(5), "strict"),
        ("water", bits(7), "water"),
    ),
    "PIXEL_QA": (
        ("fill", bits(0), "fill"),
        ("cloud", bits(5), "relaxed"),
        ("cirrus", _HIGH(8), "relaxed"),
        ("shadow", bits(3), "relaxed"),
        ("possible cloud", _MEDIUM(6), "strict"),
        ("snow", bits(4), "strict"),
        ("water", bits(2), "water"),
    ),
    "CFMASK": (
        ("fill", _among(255), "fill"),
        ("cloud", _among(4), "relaxed"),
        ("shadow", _among(2), "relaxed"),
        ("snow", _among(3), "strict"),
        ("water", _among(1), "water"),
    ),
    "BQA": (
        ("fill", bits(0), "fill"),
        ("cloud", bits(4), "relaxed"),
        ("cirrus", _HIGH(11), "relaxed"),
        ("shadow", _HIGH(7), "relaxed"),
        ("possible cloud", _MEDIUM(5), "strict"),
        ("snow", _HIGH(9), "strict"),
    ),
    "OLD_BQA": (
        ("fill", bits(0), "fill"),
        ("cloud", _HIGH(14), "relaxed"),
        ("cirrus", _HIGH(12), "relaxed"),
        ("possible cloud", _MEDIUM(14), "strict"),
        ("snow", _HIGH(10), "strict"),
        ("water", bits(4, 2, among=(2, 3)), "water"),
    ),
}
LANDSAT_UNSEEN: tuple[Rule, ...] = (("dropped", bits(9), "relaxed"), ("hidden by terrain", bits(11), "relaxed"))
"""The bits of ``QA_RADSAT`` that concern every band."""
SCL: tuple[Rule, ...] = (
    ("fill", _among(0), "fill"),
    ("cloud", _among(8, 9), "relaxed"),
    ("cirrus", _among(10), "relaxed"),
    ("shadow", _among(3), "relaxed"),
    ("defective", _among(1), "relaxed"),
    ("dark", _among(2), "strict"),
    ("unclassified", _among(7), "strict"),
    ("snow", _among(11), "strict"),
    ("water", _among(6), "water"),
)
HLS: tuple[Rule, ...] = (
    ("fill", _among(255), "fill"),
    ("cloud", bits(1), "relaxed"),
    ("shadow", bits(3), "relaxed"),
    ("near cloud", bits(2), "relaxed"),
    ("snow", bits(4), "strict"),
    ("aerosol", _HIGH(6), "strict"),
    ("water", bits(5), "water"),
)
SLSTR_BAYES: tuple[Rule, ...] = (("cloud", bits(1), "relaxed"),)
SLSTR_CONFIDENCE: tuple[Rule, ...] = (
    ("cloud", bits(14), "relaxed"),
    ("not produced", bits(5), "relaxed"),
    ("bad pointing", bits(15), "strict"),
    ("water", bits(1), "water"),
    ("water", bits(4), "water"),
)

# A layer's name, what must be named with it (in its file's name, say), and its masks. The first match wins.
_LAYERS: tuple[tuple[str, str, tuple[Rule, ...]], ...] = (
    ("qa_pixel", "", LANDSAT["QA_PIXEL"]),
    ("qa_radsat", "", LANDSAT_UNSEEN),
    ("pixel_qa", "", LANDSAT["PIXEL_QA"]),
    ("cfmask", "", LANDSAT["CFMASK"]),
    ("bqa", r"l[co]8\d{13}", LANDSAT["OLD_BQA"]),
    ("bqa", "", LANDSAT["BQA"]),
    ("scl", "", SCL),
    ("qa60", "", (("cloud", bits(10), "relaxed"), ("cirrus", bits(11), "relaxed"))),
    ("fmask", "", HLS),
    ("confidence_in", "", SLSTR_CONFIDENCE),
    ("bayes_in", "", SLSTR_BAYES),
    ("dqf", "", (("low quality", lambda codes: codes > 1, "relaxed"), ("lower quality", _among(1), "strict"))),
    ("qc_(day|night)", "(m[oy]d|vnp|vj1)21", modis.MOD21_COMPOSITE),
    ("qc_(day|night)", "", modis.MOD11),
    ("qc", "(m[oy]d|vnp|vj1)21|lst_1km", modis.MOD21),
    ("qc", r"eco(v\d|2|_l2|stress)", modis.BAND_QUALITY),
    ("cloud(_mask)?", r"eco(v\d|2|_l2)", (("cloud", _among(1), "relaxed"),)),
    ("state_(1km|500m|250m|qa)", "", modis.STATE),
    ("pixel_reliability", "vnp13|vj113", modis.VIIRS_RELIABILITY),
    ("pixel_reliability|summary_?qa", "", modis.RELIABILITY),
    ("vi_quality|detailed_?qa", "", modis.VI_QUALITY),
    (r"mandatory_quality_\w+", "", modis.INVERSION),
)
_ENDING = r"(_([a-z]*\d\w*|(clip|crop|subset)[a-z]*))*"  # Such as a date, a resolution or AppEEARS's "aid0001".


def rules_of(name: str, context: str = "") -> tuple[Rule, ...]:
    """Return the masks of the quality layer with this band or file name, or none if it is no known one.

    Args:
        name: The layer's name.
        context: Names that may tell the product, such as those of the file and of its other layers.

    >>> [mask for mask, _, _ in rules_of("QA60")], rules_of("ndvi")
    (['cloud', 'cirrus'], ())
    """
    key, context = "_".join(words(name)), f"{name} {context}".lower()
    for layer, product, rules in _LAYERS:
        if re.search(f"(^|_)({layer}){_ENDING}$", key) and re.search(product, context):
            return rules
    return ()


def saturation(band: str, radsat: Opener) -> tuple[QualityRule, ...]:
    """Return the mask of one Landsat band, such as ``4`` or ``6_VCID_2``, in the layer ``QA_RADSAT``."""
    bit = {"6_VCID_1": 5, "6_VCID_2": 8, "9": 8, **{str(number): number - 1 for number in range(1, 8)}}.get(band)
    return () if bit is None else (QualityRule("saturated", radsat, bits(bit)),)


class NamedFlags:
    """The masks of those among some named layers that are known quality layers.

    Args:
        layers: The opener of each layer.
        context: Names that may tell the product, such as the file's.
    """

    def __init__(self, layers: Mapping[str, Opener], context: str) -> None:
        context = " ".join([context, *layers])
        found = {name: modis.flags(rules_of(name, context), opener) for name, opener in layers.items()}
        self.by_layer = {name: flags for name, flags in found.items() if flags}

    def of(self, name: str) -> tuple[QualityRule, ...]:
        """Return the masks of a layer of measurements."""
        found: tuple[QualityRule, ...] = ()
        for layer, flags in self.by_layer.items():
            if are_simultaneous(name, layer):
                number = re.search(r"(?<![A-Z\d])B0?(\d\d?(?:_VCID_[12])?)$", name.upper())
                found += flags + (saturation(number[1], flags[0].open) if number and "radsat" in words(layer) else ())
        return found


def are_simultaneous(first: str, second: str) -> bool:
    """Tell whether two layers may be of one overpass: their names give no two dates, nor both day and night."""
    times = {Acquisition.from_names(name) for name in (first, second)} - {None}
    return len(times) < 2 and not {"day", "night"} <= {*words(first), *words(second)}
