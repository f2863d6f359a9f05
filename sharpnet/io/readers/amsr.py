"""JAXA's Level 3 brightness temperatures from AMSR2 and AMSR-E, which come as a file for each frequency."""

import re
from pathlib import Path

import numpy as np
from affine import Affine

from sharpnet.errors import SharpnetError
from sharpnet.grid import LONLAT, Grid
from sharpnet.io.formats.hdf import Container, damaged, open_container
from sharpnet.io.formats.hdf_bands import coding_of, lazy
from sharpnet.io.formats.product import Layer, Product
from sharpnet.io.raster.source import Array
from sharpnet.utils.times import Acquisition

_NAME = re.compile(
    r"(?P<head>(?P<sensor>GW1AM2|PM1AME)_(?P<day>\d{8})_01[DM]_(?P<map>\w\w)\w(?P<orbit>[AD])_L3\w\wT)"
    r"(?P<frequency>\d\d)(?P<tail>\w+\.h5)"
)
_SWATH = re.compile(r"(GW1AM2|PM1AME)_\d{12}_\d{3}[AD]_L[12]\w+\.h5")
_FREQUENCIES = ("06", "07", "10", "18", "23", "36", "89")
_INCIDENCE = 55.0


def read(path: Path) -> list[Product] | None:
    name = _NAME.fullmatch(path.name)
    if _SWATH.fullmatch(path.name) or (name and name["map"] != "EQ"):
        raise SharpnetError(
            f"{path.name} is an AMSR swath or polar grid. Give the Level 3 file on the grid of longitude and latitude, "
            "which has _EQ and _L3 in its name."
        )
    if not name:
        return None
    try:
        day = Acquisition.parse(re.sub("00$", "01", name["day"]), "%Y%m%d")  # A month's mean has the day 00.
    except ValueError as error:
        raise SharpnetError(f"{path.name} has an impossible date in its name. Restore its original name.") from error
    beside = {number: path.with_name(name["head"] + number + name["tail"]) for number in _FREQUENCIES}
    files = {number: file for number, file in beside.items() if file.is_file()} | {name["frequency"]: path}
    layers = {
        f"{int(number)}{polarisation}": _channel(open_container(file), polarisation)
        for number, file in files.items()
        for polarisation in "VH"
    }
    sensor, orbit = (
        "AMSR2" if name["sensor"] == "GW1AM2" else "AMSR-E",
        "ascending" if name["orbit"] == "A" else "descending",
    )
    kind, main = f"{sensor} Level 3 {orbit}", f"{int(name['frequency'])}V"
    return [Product(kind, path.name, tuple(files.values()), layers, main, day, tuple(layers))]


def _channel(container: Container, polarisation: str) -> Layer:
    variable, label = container.need(f"Brightness Temperature ({polarisation})"), container.label
    if variable.shape not in ((720, 1440), (1800, 3600)):
        raise damaged(label, f"its grid of {variable.shape} pixels is not one of the globe")
    height, width = variable.shape
    grid = Grid(height, width, Affine(360 / width, 0, -180, 0, -180 / height, 90), LONLAT)

    def centred(values: Array) -> Array:
        return np.roll(values, width // 2, axis=1)  # The file begins at Greenwich.

    def hours() -> Array:
        minutes = np.abs(container.variables["Time Information"].read().astype(np.float32))  # Negative marks a mean.
        return centred(np.where(minutes <= 1440, minutes / 60, np.nan))

    clock, coding = container.variables.get("Time Information"), coding_of(variable)
    return Layer(
        lazy(lambda: centred(variable.read()), grid, label),
        "K",
        coding.scale if coding.scale != 1 else 0.01,
        fills=(65534, 65535),
        valid=(1000, 50000),
        usual=(50, 350),
        time=Layer(lazy(hours, grid, label), "h") if clock and clock.shape == grid.shape else None,
        view_zenith=Layer(lazy(lambda: np.full(grid.shape, _INCIDENCE, np.float32), grid, label), "degree"),
    )
