"""`zonal`: from results and polygons to one row for each field and date."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import shapely

from sharpnet.errors import SharpnetError, keywords_in_messages, warn
from sharpnet.grid import LONLAT, project
from sharpnet.io.decode.roles import unique_name
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.source import Array
from sharpnet.pipeline.plot import check_picture
from sharpnet.tasks.zonal import curves, export
from sharpnet.tasks.zonal.images import Header, items_in, open_result
from sharpnet.tasks.zonal.means import Averager
from sharpnet.tasks.zonal.polygons import Fields, FieldsLike, listed, read_fields
from sharpnet.utils.atomic import check_output
from sharpnet.utils.paths import PathLike
from sharpnet.utils.progress import bar
from sharpnet.utils.times import LATEST

_OWN_COLUMNS = "name", "date", "mean", "valid_share", "standard_error", "time", "file", "anomaly", "observed_share"


@keywords_in_messages
def zonal(
    results: Any,
    fields: FieldsLike | Fields,
    *,
    out: PathLike | None = None,
    name: str | None = None,
    band: str | int | None = None,
    plot: PathLike | None = None,
    progress: bool = False,
) -> dict[str, Array]:
    """Average images over polygons, such as fields or districts, date by date.

    Args:
        results: A `Result`, a raster, a product, a series, a folder or a pattern, or a list of them.
        fields: Polygons: a GeoJSON file or mapping, a GeoDataFrame, a shapefile or a GeoPackage.
        out: The table to write: CSV, or Excel for a name that ends in ``.xlsx``.
        name: The property that names each field. By default one such as ``name`` or ``id``.
        band: The name or number of the band to average, or a product's layer. By default the values.
        plot: A picture to draw, of each field's mean and anomaly over time, with error bands.
        progress: Whether a long run shows a bar.

    Returns:
        Columns by name, which ``pandas.DataFrame`` takes, with a row for each polygon and image: ``name``, ``date``,
        ``mean``, ``valid_share``, ``anomaly`` (the mean less that of all the fields' ground) and the polygons' other
        properties. Results with error bars add ``standard_error``, and those with flags ``observed_share``.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> image = landscape((64, 64)).temperature
        >>> image.tags["ACQUISITION_TIME"] = "2020-07-31"
        >>> shape = {"type": "Polygon", "coordinates": [[(2.045, 41.715), (2.055, 41.715), (2.05, 41.725)]]}
        >>> table = sharpnet.zonal(image, {"type": "Feature", "geometry": shape, "properties": {"name": "North"}})
        >>> table["name"][0], table["date"][0], bool(290 < table["mean"][0] < 320)
        ('North', '2020-07-31', True)
    """
    shapes, band = read_fields(fields, name), None if band is None else str(band)
    items, headers = items_in(results, band), []
    for number, (item, chosen) in enumerate(items, 1):
        with ExitStack() as stack:
            headers.append(open_result(item, chosen, f"result {number}", stack).header)
    _check_units(headers)
    inputs = [fields, items, *(file for header in headers for file in header.files)]
    if out is not None:
        export.check(out, len(items) * len(shapes.names), inputs)
    if plot is not None:
        _check_plot(plot, out, headers, inputs)
    order = sorted(range(len(items)), key=lambda at: headers[at].time or LATEST)
    average, found = Averager(shapes), []
    for at in bar(iter(order), len(order), "Averaging", "image") if progress else order:
        with ExitStack() as stack:
            stack.enter_context(capped_gdal_cache())
            found.append(average(open_result(*items[at], f"result {at + 1}", stack)))
    mean, share, error, met, observed, ground = np.stack([np.array(means) for means in found], -1)
    headers = [headers[at] for at in order]
    _check_met(shapes, met.any(1), headers[0])
    days, *others = _image_columns(headers).items()
    columns = {"name": np.repeat(np.array(shapes.names, object), len(headers))}
    columns |= {"date": np.tile(days[1], len(mean)), "mean": mean.ravel(), "valid_share": share.ravel()}
    if _have_errors(headers):
        columns["standard_error"] = error.ravel()
    columns |= {title: np.tile(cells, len(mean)) for title, cells in others}
    columns["anomaly"] = (mean - _over_all_fields(mean, ground)).ravel()
    if flagged := any(header.has_flags for header in headers):
        columns["observed_share"] = observed.ravel()
    if plot is not None:
        times = np.array([header.time.epoch_seconds for header in headers if header.time], "datetime64[s]")
        drawn = {title: cells.reshape(mean.shape) for title, cells in columns.items()}
        seen = _over_all_fields(observed, ground) if flagged else None
        curves.save(plot, curves.Curves(shapes.names, times, drawn, seen, headers[0].unit))
    taken = {*_OWN_COLUMNS}
    for title, values in shapes.properties.items():
        columns[unique_name(title, taken)] = np.repeat(np.array(values, object), len(headers))
    if out is not None:
        export.write(out, columns)
    return columns


@np.errstate(invalid="ignore")
def _over_all_fields(values: Array, ground: Array) -> Array:
    """Return each image's mean over all fields, weighted by their valid ``ground``. Both are (field, image)."""
    return np.asarray(np.where(ground > 0, values * ground, 0).sum(0) / ground.sum(0))


def _check_plot(plot: PathLike, out: PathLike | None, headers: Sequence[Header], inputs: Sequence[object]) -> None:
    check_picture(plot)
    target = check_output(plot, inputs)
    if out is not None and target == check_output(out):
        raise SharpnetError(f"The table and the picture are both {out}. Name each differently.")
    if undated := [header.label for header in headers if not header.time]:
        raise SharpnetError(
            f"Cannot draw {plot}: some images have no date ({listed(undated)}). Put one in each name, as in "
            "lst_2020-06-01.tif, or leave out --plot."
        )


def _check_units(headers: Sequence[Header]) -> None:
    first, *rest = [header for header in headers if header.unit] or headers
    unit = (first.unit or "").partition(" since ")[0]  # Each image's hours count from its own date.
    if other := next((header for header in rest if (header.unit or "").partition(" since ")[0] != unit), None):
        raise SharpnetError(
            f"{first.label} is in {first.unit} and {other.label} in {other.unit}, so they make no series. "
            "Give images of one quantity and unit."
        )


def _check_met(fields: Fields, met: Array, first: Header) -> None:
    if not met.any():
        west, south, east, north = shapely.total_bounds(fields.parts)
        lon, lat = project(fields.crs, LONLAT, [west, east], [south, north])
        raise SharpnetError(
            f"No field lies on any image. {fields.label}: longitude {lon[0]:.4f} to {lon[1]:.4f}, latitude "
            f"{lat[0]:.4f} to {lat[1]:.4f}. {first.label}: {first.grid.describe_bounds()}. Check the fields' CRS, and "
            "that longitude comes first."
        )
    if off := [fields.names[index] for index in np.unique(fields.owners) if not met[index]]:
        warn(f"Some fields lie on no image, so their rows have no mean: {listed(off)}.")


def _have_errors(headers: Sequence[Header]) -> bool:
    if not any(header.has_errors for header in headers):
        return False
    if lacking := [header.label for header in headers if not header.has_errors]:
        warn(f"Some images have no error bars: {listed(lacking)}. Sharpen them with --uncertainty.")
    if unplaced := [header.label for header in headers if header.has_errors and header.sensor is None]:
        warn(
            f"Some images do not record their coarse grid: {listed(list(dict.fromkeys(unplaced)))}. Their "
            "standard_error is the mean of the pixels', which runs high. Give the files that sharpen wrote."
        )
    return True


def _image_columns(headers: Sequence[Header]) -> dict[str, Array]:
    """Return the columns that identify each image: its date and, if that is not enough, its time and file."""
    times = [header.time for header in headers]
    columns = {"date": [str(time.day) if time else "" for time in times]}
    if undated := [header.label for header in headers if not header.time]:
        warn(f"Some images have no date: {listed(undated)}. Put one in each name, as in lst_2020-06-01.tif.")
    if len(set(columns["date"])) < len(headers):
        if any(time and time.has_hour for time in times):
            columns["time"] = [f"{time.moment:%H:%M:%S}" if time and time.has_hour else "" for time in times]
        if len(set(times)) < len(headers) or undated:
            columns["file"] = [header.label for header in headers]
    return {title: np.array(cells, object) for title, cells in columns.items()}
