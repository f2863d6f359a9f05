"""The version of the layout of bands and tags in the rasters that sharpnet writes."""

from collections.abc import Mapping

from sharpnet.errors import SharpnetError

FORMAT = 1
FORMAT_TAG = "SHARPNET_FORMAT"


def check_format(tags: Mapping[str, str], label: str) -> None:
    """Refuse a raster in a later layout, whose bands could be misread. One without the tag passes."""
    found = tags.get(FORMAT_TAG, "0").strip()
    if not found.isdecimal() or int(found) > FORMAT:
        raise SharpnetError(
            f"{label} has format {found[:20]}, and this release reads up to format {FORMAT}. Upgrade sharpnet."
        )
