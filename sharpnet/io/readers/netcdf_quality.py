"""Named masks from a CF variable's ancillary flags, whose meanings are spelt out in the file."""

import re
from collections.abc import Callable, Iterator

from sharpnet.io.formats.hdf import Variable
from sharpnet.io.raster.source import Array, BoolArray
from sharpnet.io.readers.modis_quality import Rule

_HARMLESS = re.compile(r"^(valid|good|high_quality|clear|land)|(^|_)(not?|non)_?(cloud|water)|cloud_?free")
_MEANINGS: tuple[tuple[str, str, str], ...] = (
    (r"cloud", "cloud", "relaxed"),
    (r"water_surface|^(inland_)?water$|^ocean|^sea$", "water", "water"),
    (r"lza|zenith", "wide view", "strict"),
    (r"out_of_range", "out of range", "relaxed"),
    (r"medium_quality|degraded|suspect", "lower quality", "strict"),
    (r"low_quality|poor", "low quality", "relaxed"),
    (r"no_retrieval|not_processed", "not produced", "relaxed"),
    (r"invalid|bad|missing", "bad input", "relaxed"),
)


def rules(variable: Variable) -> Iterator[Rule]:
    meanings = variable.text("flag_meanings").lower().split()
    masks, values = variable.numbers("flag_masks"), variable.numbers("flag_values")
    if {len(masks), len(values)} - {0} != {len(meanings)} or not all(n.is_integer() for n in (*masks, *values)):
        return
    for index, meaning in enumerate(meanings):
        known = next((entry for entry in _MEANINGS if re.search(entry[0], meaning)), None)
        if known and not _HARMLESS.search(meaning):
            test = _test(int(masks[index]) if masks else None, int(values[index]) if values else None)
            yield known[1], test, known[2]  # type: ignore[misc]


def _test(mask: int | None, value: int | None) -> Callable[[Array], BoolArray]:
    def test(codes: Array) -> BoolArray:
        field = codes if mask is None else codes.astype("int64") & mask
        return field != 0 if value is None else field == value

    return test
