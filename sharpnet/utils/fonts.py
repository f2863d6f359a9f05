"""Drawing users' names in figures as they were typed, in any script."""

from functools import cache
from typing import Any

from sharpnet.errors import warn


def as_typed_text(text: str) -> dict[str, Any]:
    """Return matplotlib's keywords for text that holds no formula, with installed fonts for all its characters.

    >>> as_typed_text("Москва $1$")
    {'parse_math': False, 'fontfamily': ['DejaVu Sans']}
    """
    from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

    usual = findfont(FontProperties())
    families, lacking = [get_font(usual).family_name], {ord(each) for each in text if each.isprintable()}
    lacking -= _characters(usual)
    for font in sorted(fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)) if lacking else ():
        if lacking and "Last Resort" not in font.name and (drawn := lacking & _characters(font.fname)):
            families.append(font.name)
            lacking -= drawn
    if lacking:
        warn(f"No installed font can draw '{text}' in a figure. Install one for its script, such as Noto Sans.")
    return {"parse_math": False, "fontfamily": families}


@cache
def _characters(font_file: str) -> frozenset[int]:
    from matplotlib.font_manager import get_font

    return frozenset(get_font(font_file).get_charmap())
