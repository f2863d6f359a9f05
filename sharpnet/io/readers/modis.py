"""MODIS and VIIRS tiles and climate grids as they are distributed, in HDF-EOS."""

import re
from datetime import date, timedelta
from pathlib import Path

from sharpnet.errors import SharpnetError
from sharpnet.io.formats import hdfeos
from sharpnet.io.formats.hdf import damaged, is_container, open_container
from sharpnet.io.formats.hdf_bands import StoredImage, coding_of, lazy
from sharpnet.io.formats.product import Product
from sharpnet.io.readers import modis_layers
from sharpnet.utils.times import Acquisition


def read(path: Path) -> list[Product] | None:
    if not is_container(path):
        return None
    container, label = open_container(path), path.name
    facts, structure = hdfeos.inventory(container), hdfeos.structure(container)
    named = modis_layers.KIND.search(f"{facts.get('SHORTNAME', '')} {path.name}")
    if not named or (not structure and path.suffix.lower().startswith(".nc")):
        return None
    images = []
    for name, grid in hdfeos.grids(structure, label).items():
        # An export may keep the whole tile's metadata beside a part of its pixels.
        if (variable := container.variables.get(name)) and variable.shape == grid.shape:
            images.append(StoredImage(name, lazy(variable.read, grid, label), coding_of(variable)))
        elif path.suffix.lower().startswith(".nc"):
            return None
        elif variable is None or len(variable.shape) == 2:
            raise damaged(label, f"its layer {name} is missing or does not fit its grid")
    if not images:
        raise damaged(label, "it does not say where its grid lies")
    day = granule_date(facts.get("LOCALGRANULEID", "")) or granule_date(label) or _range_date(facts)
    if found := modis_layers.product(named[0], images, label, (path,), day):
        return [found]
    raise SharpnetError(
        f"{label} is {named[0]}, and holds no temperature, reflectance, vegetation index or albedo that sharpnet "
        f"knows, but {', '.join(image.name for image in images[:3])} and so on. Export the layer you need as GeoTIFF."
    )


def granule_date(name: str) -> Acquisition | None:
    """Return the date in a granule's name. For albedo it is the middle of the 16 days, not the first."""
    match = re.search(r"(?:\.A|_doy)((?:19|20)\d\d)(\d{3})", name)
    if not match:
        return None
    day = date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)
    return Acquisition.of(day) if day.year == int(match[1]) else None


def _range_date(facts: dict[str, str]) -> Acquisition | None:
    try:
        return Acquisition.of(date.fromisoformat(facts.get("RANGEBEGINNINGDATE", "")))
    except ValueError:
        return None
