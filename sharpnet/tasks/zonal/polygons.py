"""The user's polygons, their names and their other properties, from GeoJSON or any other vector file."""

import json
import math
import os
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from sharpnet.errors import SharpnetError, unknown, warn
from sharpnet.grid import LONLAT
from sharpnet.io.raster.source import Array
from sharpnet.io.tables.read import read_text
from sharpnet.utils.lists import some_of
from sharpnet.utils.nesting import parse_nested

FieldsLike = str | os.PathLike[str] | Mapping[str, Any]
Properties = Mapping[str, Any]
Cell = str | float | None

_NAME_KEYS = ("name", "fieldname", "field", "label", "fieldid", "id")
_KML_SUFFIXES = (".kml", ".kmz")
_VECTOR_SUFFIXES = (".shp", ".zip", ".gpkg", ".fgb", ".gml", ".gdb", ".tab", ".geojsonl", ".geojsons", *_KML_SUFFIXES)
_KML_STYLE = ("tessellate", "extrude", "visibility", "altitudeMode", "drawOrder", "icon")
_MOST_EXACT = 10**15  # A spreadsheet keeps 15 digits of a number, so a longer one stays text.
_WIDEST_ACROSS = 30  # Degrees. A wider polygon with a jump in longitude is taken as it is drawn.


@dataclass(frozen=True)
class Fields:
    """Named fields, each made of valid polygons that do not overlap. ``owners`` gives each part's field."""

    label: str
    names: list[str]
    parts: Array
    owners: Array
    crs: CRS
    properties: dict[str, list[Cell]]
    """Each field's value of every property but the one that names it."""


def read_fields(fields: FieldsLike | Fields, name: str | None) -> Fields:
    """Read polygons from a file or a GeoJSON mapping. ``name`` is the property that names each field."""
    if isinstance(fields, Fields):
        return fields
    if not isinstance(fields, str | os.PathLike):
        label, crs = "The fields", getattr(fields, "crs", None)
        shapes, properties, stated = _from_geojson(getattr(fields, "__geo_interface__", fields), label)
        stated = crs or stated
    else:
        path = Path(fields).expanduser()
        label, (shapes, properties, stated) = path.name, _from_file(path)
    crs = _crs(stated, shapes, label)
    key = _name_key(properties, name, label)
    names = _names(properties, key, label)
    parts, owners = _polygons(_unwrapped(shapes) if crs.is_geographic else shapes)
    if not len(parts):
        raise SharpnetError(f"{label} holds no polygon. Give polygons; buffer points and lines first.")
    if lacking := [names[index] for index in np.setdiff1d(np.arange(len(names)), owners)]:
        warn(f"{label} has features with no area, whose rows stay empty: {listed(lacking)}.")
    return Fields(label, names, parts, owners, crs, _other_properties(properties, key))


def listed(names: Sequence[str]) -> str:
    """Quote the first few names for a message, and count the rest."""
    return some_of(map(repr, names))


def _from_file(path: Path) -> tuple[Array, list[Properties], Any]:
    if path.suffix.lower() in _VECTOR_SUFFIXES:
        return _from_vector_file(path)
    content = _load(path)
    if isinstance(content, dict) and content.keys() & {"arcs", "geometryType"}:  # TopoJSON, and Esri's JSON.
        return _from_vector_file(path)
    return _from_geojson(content, path.name)


def _load(path: Path) -> Any:
    try:
        return parse_nested(read_text(path))
    except SharpnetError as error:
        cause = f"cannot be read: {error.__cause__.strerror}" if isinstance(error.__cause__, OSError) else "has no text"
        raise SharpnetError(f"{path} {cause}. Give a GeoJSON file, shapefile or GeoPackage.") from error
    except ValueError as error:
        raise SharpnetError(f"{path.name} is not GeoJSON, or is cut short ({error}). Export it again.") from error


def _from_geojson(content: Any, label: str) -> tuple[Array, list[Properties], Any]:
    properties: list[Properties] = []
    shapes, place = [], "it"
    try:
        features = content["features"] if content["type"] == "FeatureCollection" else [content]
        stated = content["crs"]["properties"]["name"] if content.get("crs") else None
        for number, feature in enumerate(features, 1):
            place, bare = f"its feature {number}", feature["type"] != "Feature"
            shapes.append(shapely.GeometryCollection(list(_drawn(feature if bare else feature["geometry"]))))
            own = {} if feature.get("id") is None else {"id": feature["id"]}
            properties.append(own | dict(feature.get("properties") or {}))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise SharpnetError(
            f"{label} is not valid GeoJSON: {place} lacks a known type or proper coordinates. Export it again."
        ) from error
    return np.array(shapes, object), properties, stated


def _drawn(geometry: Mapping[str, Any] | None) -> Iterator[Any]:
    """A geometry's polygons, whose rings may be left open and may carry heights."""
    if geometry is None or geometry["type"] in ("Point", "MultiPoint", "LineString", "MultiLineString"):
        return
    if geometry["type"] == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _drawn(member)
        return
    for rings in {"Polygon": [geometry["coordinates"]], "MultiPolygon": geometry["coordinates"]}[geometry["type"]]:
        points = [np.array([(point[0], point[1]) for point in ring], float) for ring in rings]
        if not all(np.isfinite(ring).all() for ring in points):
            raise ValueError("a coordinate is missing")
        if points and len(points[0]) > 2:
            yield shapely.Polygon(points[0], [ring for ring in points[1:] if len(ring) > 2])


def _from_vector_file(path: Path) -> tuple[Array, list[Properties], Any]:
    if not path.exists():
        raise SharpnetError(f"{path} does not exist. Check the path.")
    if not find_spec("pyogrio"):
        raise SharpnetError(f"{path.name} is not GeoJSON. To read it, run: pip install 'sharpnet[fields]'")
    try:
        layers = [layer for address in _addresses(path) for layer in _layers(address)]
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile, shapely.errors.ShapelyError) as error:
        raise SharpnetError(f"{path.name} cannot be read ({str(error).rstrip('.')}). Export it again.") from error
    if layers and path.suffix.lower() in _KML_SUFFIXES:  # Its layers are the folders of one drawing.
        properties: list[Properties] = [
            {"folder": layer.name} | {key: cell for key, cell in own.items() if key not in _KML_STYLE}
            for layer in layers
            for own in layer.properties
        ]
        return np.concatenate([layer.shapes for layer in layers]), properties, layers[0].crs
    if len(layers) != 1:
        found = f"several layers ({listed([layer.name for layer in layers])})" if layers else "no layer of polygons"
        raise SharpnetError(f"{path.name} has {found}. Export the fields as a file of their own.")
    return layers[0].shapes, layers[0].properties, layers[0].crs


def _addresses(path: Path) -> list[str]:
    """Return what GDAL should open. It looks for a zip's shapefiles only at the top, so those are named."""
    if path.suffix.lower() != ".zip":
        return [str(path)]
    with zipfile.ZipFile(path) as archive:
        inside = [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]
    return [f"/vsizip/{path}/{name}" for name in inside] or [str(path)]


class _Layer(NamedTuple):
    name: str
    shapes: Array
    properties: list[Properties]
    crs: Any


def _layers(address: str) -> Iterator[_Layer]:
    """Yield the layers of a file that hold any polygon."""
    import pyogrio.raw

    for name, kind in pyogrio.list_layers(address):
        if kind and not kind.endswith(("Point", "String")):
            about, _, binary, columns = pyogrio.raw.read(address, layer=name, force_2d=True)
            shapes = shapely.from_wkb(binary, on_invalid="fix")
            table = dict(zip(about["fields"], (column.tolist() for column in columns), strict=True))
            if (shapely.get_dimensions(shapes) == 2).any():
                rows: list[Properties] = [{key: table[key][row] for key in table} for row in range(len(shapes))]
                yield _Layer(name, shapes, rows, about["crs"])


def _crs(stated: Any, shapes: Array, label: str) -> CRS:
    try:
        crs = LONLAT if stated is None or "CRS84" in str(stated) else CRS.from_user_input(stated)
    except (CRSError, ValueError, TypeError) as error:
        raise SharpnetError(f"{label} has a CRS that is not known: {stated}. Export it in EPSG:4326.") from error
    points = np.abs(shapely.get_coordinates(shapes))
    if crs.is_geographic and (points > (360.001, 90.001)).any():
        swapped = ", or has latitude first" * bool((points < (90.001, 360.001)).all())
        raise SharpnetError(
            f"{label} is not in longitude and latitude and names no other CRS{swapped}. Export it in EPSG:4326, or "
            "with its CRS" + ", which a shapefile keeps in its .prj file" * label.lower().endswith(".shp") + "."
        )
    return crs


def _unwrapped(shapes: Array) -> Array:
    """Shift longitudes past 180 in the shapes that cross the antimeridian."""
    shapes, bounds = shapes.copy(), shapely.bounds(shapes)
    for index in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > 360 - _WIDEST_ACROSS):
        if np.ptp(shapely.get_coordinates(shapes[index])[:, 0] % 360) < _WIDEST_ACROSS:
            turned = shapely.transform(shapes[index], lambda points: points + np.outer(points[:, 0] < 0, (360, 0)))
            shapes[index] = turned if shapely.make_valid(turned).area else shapes[index]  # A box round the world.
    return shapes


def _polygons(shapes: Array) -> tuple[Array, Array]:
    """Split shapes into valid polygons and their owners, mending crossed rings and joining overlaps."""
    parts, owners = _single(shapes, np.arange(len(shapes)))
    if not len(parts):
        return parts, owners
    known, dense = np.unique(owners, return_inverse=True)
    whole = shapely.multipolygons(parts, indices=dense)
    broken = ~shapely.is_valid(whole)
    whole[broken] = shapely.make_valid(whole[broken], method="structure", keep_collapsed=False)
    return _single(whole, known)


def _single(shapes: Array, owners: Array) -> tuple[Array, Array]:
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
    kept = (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(shapes)
    return shapes[kept], owners[kept]


def _name_key(properties: list[Properties], key: str | None, label: str) -> str | None:
    """Return the property that names the fields: ``key`` as the file spells it, or else the likeliest one."""
    keys = list(dict.fromkeys(str(found) for own in properties for found in own))
    if key is None:
        plain = {"".join(filter(str.isalnum, k.lower())): k for k in keys if any(_text(p.get(k)) for p in properties)}
        guesses = [*_NAME_KEYS[:4], *(k for k in plain if "name" in k), *_NAME_KEYS[4:]]
        key = next((plain[guess] for guess in guesses if guess in plain), None)
        if key is None and plain:
            warn(f"{label} has no names, so its fields are numbered. Give --name one of: {', '.join(plain.values())}.")
    elif key not in keys:
        if (same := next((found for found in keys if found.lower() == key.lower()), None)) is None:
            raise unknown(f"property of {label} in --name", key, keys)
        key = same
    return key


def _names(properties: list[Properties], key: str | None, label: str) -> list[str]:
    given = [_text(own.get(key)) if key else "" for own in properties]
    counts, taken, names = Counter(given), set(given), []
    if repeated := [name for name, count in counts.items() if name and count > 1]:
        warn(f"{label} repeats names ({listed(repeated)}), so each has its feature's number added, as in 'North #2'.")
    for number, name in enumerate(given, 1):
        if not name or counts[name] > 1:
            name = f"{name} #{number}".strip()
            while name in taken:
                name += "+"
        names.append(name)
    return names


def _other_properties(properties: list[Properties], name_key: str | None) -> dict[str, list[Cell]]:
    keys = dict.fromkeys(key for own in properties for key in own if key != name_key)
    columns = {key: [_cell(own.get(key)) for own in properties] for key in keys}
    return {_text(key): cells for key, cells in columns.items() if any(cell is not None for cell in cells)}


def _cell(value: Any) -> Cell:
    """Return a property's value as a table can hold it. Lists and objects become JSON text."""
    if isinstance(value, Mapping | list):
        value = json.dumps(value, ensure_ascii=False, default=str)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or (isinstance(value, int) and abs(value) < _MOST_EXACT):
        return value
    return str(value).encode(errors="replace").decode()


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else str(int(value)) if value.is_integer() else repr(value)
    return "" if value is None else str(value).encode(errors="replace").decode().strip()
