"""The text metadata of HDF-EOS files: what the granule is, and where its grids lie."""

import math
import re

from affine import Affine

from sharpnet.errors import SharpnetError
from sharpnet.grid import EARTH_RADIUS, LONLAT, SINUSOIDAL, Grid
from sharpnet.io.formats.hdf import Container, damaged

_HALF_WORLD = math.pi * EARTH_RADIUS * (1 + 1e-6)


def objects(text: str) -> dict[str, str]:
    """Return the VALUE of each OBJECT in ODL text, without quotes, by its name in capitals."""
    found: dict[str, str] = {}
    for part in re.split(r"(?<![A-Z_])OBJECT\s*=\s*", text)[1:]:
        name = re.match(r"[\w.]+", part)
        value = re.search(r'\bVALUE\s*=\s*("[^"]*"|\([^)]*\)|\S+)', part.partition("END_OBJECT")[0])
        if name and value:
            found.setdefault(name[0].upper(), value[1].strip('"'))
    return found


def inventory(container: Container) -> dict[str, str]:
    """Return a granule's inventory metadata, such as SHORTNAME. MODIS keeps it as ODL text, VIIRS as attributes."""
    plain = {key.upper(): container.text(key) for key in container.attrs}
    return plain | objects(_joined(container, "CoreMetadata"))


def structure(container: Container) -> str:
    return _joined(container, "StructMetadata")


def _joined(container: Container, name: str) -> str:
    return "".join(container.text(f"{name}.{part}") for part in range(10))


def grids(text: str, label: str) -> dict[str, Grid]:
    """Return the grid of each field that the structural metadata lists."""
    found: dict[str, Grid] = {}
    for block in re.split(r"(?<!END_)GROUP\s*=\s*GRID_\d+", text)[1:]:
        grid = _grid(block, label)
        found |= dict.fromkeys(re.findall(r'DataFieldName\s*=\s*"([^"]+)"', block), grid)
    return found


def _grid(block: str, label: str) -> Grid:
    entries = dict(re.findall(r"(\w+)[ \t]*=[ \t]*(\([^)]*\)|\S+)", block))
    try:
        width, height, projection = int(entries["XDim"]), int(entries["YDim"]), entries["Projection"]
        (west, north), (east, south) = (_numbers(entries[key]) for key in ("UpperLeftPointMtrs", "LowerRightMtrs"))
        radius, *others = _numbers(entries.get("ProjParams", "(0)"))
    except (KeyError, ValueError) as error:
        raise damaged(label, "the description of its grid cannot be read") from error
    if not (min(width, height) > 0 and -4e8 < west < east < 4e8 and -4e8 < south < north < 4e8):
        raise damaged(label, "the corners of its grid are impossible")
    if projection.endswith("GCTP_GEO"):
        crs, (west, north, east, south) = LONLAT, map(_degrees, (west, north, east, south))
    elif projection.endswith("GCTP_SNSOID") and abs(radius - EARTH_RADIUS) < 0.01 and not any(others[:7]):
        crs = SINUSOIDAL
    else:
        raise SharpnetError(
            f"{label} is on a grid ({projection}) that is neither the MODIS sinusoidal nor longitude and latitude. "
            "Export it as GeoTIFF, or download it again if it is an original MODIS or VIIRS file."
        )
    across, down = (east - west) / width, (north - south) / height
    if not math.isclose(across, down, rel_tol=1e-5) or max(-west, east) > (360 if crs is LONLAT else _HALF_WORLD):
        raise damaged(label, "the corners of its grid do not agree with its size")
    return Grid(height, width, Affine(across, 0, west, 0, -down, north), crs)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.strip("()").split(",")]


def _degrees(packed: float) -> float:
    """Convert an angle of the form DDDMMMSSS.SS to degrees. Up to 360 it is taken to be in degrees already."""
    if abs(packed) <= 360:
        return packed
    degrees, rest = divmod(abs(packed), 1e6)
    return math.copysign(degrees + rest // 1e3 / 60 + rest % 1e3 / 3600, packed)
