"""xarray objects as inputs and results. They follow the CF conventions, as a netCDF file does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from affine import Affine

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.io.formats import cf
from sharpnet.io.formats.hdf import Container, Index, Variable
from sharpnet.io.formats.hdf_bands import coding_of
from sharpnet.io.formats.product import Product
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.source import Array
from sharpnet.io.readers import netcdf

_UNNAMED = "values"


def read(item: Any) -> list[Product] | Raster:
    """Return a Dataset, or a DataArray with a time axis, as products, and any other DataArray as a raster."""
    if not hasattr(item, "coords"):
        raise SharpnetError(f"Cannot use an xarray {type(item).__name__} as a raster. Give a DataArray or a Dataset.")
    if not hasattr(item, "data_vars") and (band := item.coords.get("band")) is not None and band.dtype.kind in "UO":
        item = item.rename(str(band.item())) if band.size == 1 else item  # As stackstac names one band.
    name = None if hasattr(item, "data_vars") else str(item.name or _UNNAMED)
    container = _container(item if name is None else item.to_dataset(name=name), name)
    variable = container.variables.get(name or "")
    known = name is None or netcdf.is_known(container)
    if known and (found := netcdf.products(container)):
        return found
    if variable is not None and (layout := cf.layout(container, variable)):
        others = [dim for dim in variable.dims if dim not in (layout.y, layout.x) and item.sizes[dim] > 1]
        if len(others) < 2:
            return _raster(item, variable, layout, others)
    raise SharpnetError(
        f"{container.label[0].upper()}{container.label[1:]} has the dimensions {', '.join(map(str, item.sizes))}. It "
        "needs x and y (or lon and lat) with their coordinates, and at most one more: time, or band in a DataArray."
    )


def _container(dataset: Any, name: str | None) -> Container:
    variables = {}
    for key, array in dataset.variables.items():
        attrs = {k: v for k, v in array.encoding.items() if k == "grid_mapping" and v} | dict(array.attrs)
        attrs["coordinates"] = " ".join(str(coordinate) for coordinate in dataset.coords)
        if isinstance(place := attrs.get("transform", dataset.attrs.get("transform")), Affine | tuple | list):
            attrs["transform"] = " ".join(map(str, tuple(place)))
        if "scale_factor" in array.encoding:  # xarray has unpacked the values, but not their limits.
            attrs = {k: v for k, v in attrs.items() if not k.startswith("valid_")}
        if array.ndim < 2 and (seconds := _seconds(array)) is not None:
            array, attrs = seconds, {"units": "seconds since 1970-01-01"}
        elif array.dtype.kind == "m":
            array, attrs = array / np.timedelta64(1, "s"), attrs | {"units": "seconds"}
        if array.dtype.kind in "buif" or not array.ndim:
            dims = tuple(map(str, array.dims))
            variables[str(key)] = Variable(str(key), dims, array.shape, attrs, partial(_fetch, array))
    label = "the xarray Dataset" if name is None else "the xarray DataArray" + f" {name}" * (name != _UNNAMED)
    return Container(label, dict(dataset.attrs), variables)


def _seconds(array: Any) -> Any:
    """Return numpy or cftime dates as seconds since 1970, or None for other values."""
    values = np.asarray(array.values)
    if values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar"):
        values = np.array([moment.isoformat() for moment in values.flat], "datetime64[us]").reshape(values.shape)
    if values.dtype.kind != "M":
        return None
    return array.to_base_variable().copy(data=(values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def _fetch(array: Any, index: Index) -> Array:
    values = np.asarray(array[index].values)
    return values.view(np.uint8) if values.dtype == bool else values


def _raster(item: Any, variable: Variable, layout: cf.ImageAxes, others: list[str]) -> Raster:
    stored = np.asarray(item.transpose(..., layout.y, layout.x).values).reshape(-1, *layout.grid.shape)
    stored = np.flip(stored, tuple(axis + 1 for axis in (0, 1) if layout.flipped[axis]))
    coding = coding_of(variable)
    if coding.scale == 10000:  # MOD09 and MOD13 declare the number to divide by.
        coding = replace(coding, scale=1e-4)
    names: Sequence[str] = () if others or item.name is None else (str(item.name),)
    described = item.attrs.get("long_name")
    if others and item[others[0]].dtype.kind in "UO":
        names = [str(name) for name in item[others[0]].values]
    elif isinstance(described, tuple | list) and len(described) == len(stored):  # As rioxarray names bands.
        names = described
    elif isinstance(described, str) and len(stored) == 1 and item.name in (None, "band_data"):
        names = (described,)
    tags = {str(key): value for key, value in item.attrs.items() if isinstance(value, str)}
    if "time" in item.coords and item["time"].size == 1 and item["time"].dtype.kind == "M":
        moment = np.datetime_as_string(item["time"].values.ravel()[0], "s", "UTC")
        tags.setdefault("ACQUISITION_TIME", str(moment).removesuffix("T00:00:00Z"))
    data, grid = coding.decode(stored).astype(np.float32), layout.grid
    return Raster(data, grid.transform, grid.crs, tuple(names), variable.text("units") or None, tags)


def to_xarray(
    data: Array, grid: Grid, names: Sequence[str], units: Sequence[str | None], tags: Mapping[str, str]
) -> Any:
    """Return a Dataset with one variable for each band, and the CRS where CF readers and rioxarray look for it."""
    try:
        import xarray
    except ImportError as error:
        raise SharpnetError("xarray is not installed. Run: pip install 'sharpnet[xarray]'") from error
    if grid.transform.b or grid.transform.d:
        raise SharpnetError("This grid is rotated, which x and y coordinates cannot describe. Save it as GeoTIFF.")
    x, y = grid.to_map(0, np.arange(grid.width) + 0.5)[0], grid.to_map(np.arange(grid.height) + 0.5, 0)[1]
    if grid.crs.is_geographic:
        about = [("longitude", "degrees_east"), ("latitude", "degrees_north")]
    else:
        unit = "m" if grid.crs.linear_units == "metre" else grid.crs.linear_units
        about = [("projection_x_coordinate", unit), ("projection_y_coordinate", unit)]
    coords: dict[str, Any] = {
        name: (name, values, {"axis": name.upper(), "standard_name": standard, "units": unit})
        for name, values, (standard, unit) in zip("xy", (x, y), about, strict=True)
    }
    wkt, place = grid.crs.to_wkt(), " ".join(map(repr, grid.transform.to_gdal()))
    coords["spatial_ref"] = (), 0, {"crs_wkt": wkt, "spatial_ref": wkt, "GeoTransform": place}
    if time := tags.get("ACQUISITION_TIME"):
        coords["time"] = np.datetime64(time.removesuffix("Z"), "ns")
    bands = {
        name or f"band{number}": (
            ("y", "x"),
            values,
            {"grid_mapping": "spatial_ref"} | ({"units": unit} if unit else {}),
        )
        for number, (name, values, unit) in enumerate(zip(names, data, units, strict=True), 1)
    }
    return xarray.Dataset(bands, coords, {"Conventions": "CF-1.8", **tags})
