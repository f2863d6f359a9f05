"""`sharpnet zonal`: shares, names, files and tables."""

import csv
import json
import warnings
import zipfile

import numpy as np
import openpyxl
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
from affine import Affine
from click.testing import CliRunner
from modis_files import SINUSOIDAL, tile_transform, write_mod11a1, write_netcdf
from numpy.testing import assert_allclose, assert_array_equal
from shapely import affinity

import sharpnet
from sharpnet import Raster, SharpnetError, SharpnetWarning
from sharpnet.batch import Outcome, cube
from sharpnet.cli import commands
from sharpnet.methods.output_layers import OutputFlag
from sharpnet.tasks.zonal import curves, means, pixel_cover
from sharpnet.utils.output_folder import RECORDS

UTM, PLACE = "EPSG:32633", Affine(30, 0, 600_000, 0, -30, 5_000_000)
OURS = {"SHARPNET_VERSION": "0.1.0", "SHARPNET_VALUE_BANDS": "1"}
KELVIN = np.random.default_rng(0).normal(300, 4, (24, 36)).astype("float32")
SQUARE = shapely.box(2, 3, 6, 5)

pytestmark = pytest.mark.filterwarnings("error::sharpnet.errors.SharpnetWarning", "error::RuntimeWarning")


def image(data=KELVIN, time="2020-06-01", place=PLACE, crs=UTM):
    return Raster(data[None], place, crs, unit="K", tags=OURS | {"ACQUISITION_TIME": time})


def save(path, data=KELVIN, time="2020-06-01", names=("lst",), unit="K", tags=OURS):
    data = data.reshape(-1, *KELVIN.shape)
    with rasterio.open(path, "w", "GTiff", 36, 24, len(data), UTM, PLACE, data.dtype) as file:
        file.write(data)
        file.descriptions, file.units = names, [unit] * len(data)
        file.update_tags(**tags, **({"ACQUISITION_TIME": time} if time else {}))
    return path


def on_map(shape, place=PLACE, crs=UTM, to=None):
    """A shape that is given in columns and rows."""
    shape = affinity.affine_transform(shape, place.to_shapely())
    move = pyproj.Transformer.from_crs(crs, to or crs, always_xy=True).transform
    return shapely.transform(shape, move, interleaved=False)


def collection(shapes, properties=None, crs=UTM):
    features = [
        {"type": "Feature", "properties": own, "geometry": shape and shape.__geo_interface__}
        for shape, own in zip(shapes, properties or [None] * len(shapes), strict=True)
    ]
    return {"type": "FeatureCollection", "features": features} | ({"crs": {"properties": {"name": crs}}} if crs else {})


def squares(*names):
    return collection([on_map(SQUARE)] * len(names), [{"name": name} for name in names])


def expected(shape, data):
    rows, cols = np.indices(data.shape)
    share = shapely.area(shapely.intersection(shape, shapely.box(cols, rows, cols + 1, rows + 1))) * np.isfinite(data)
    return np.nansum(share * data) / share.sum(), share.sum() / shape.area


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("place", "crs", "tile"),
    [(PLACE, UTM, 1024), (PLACE * Affine.rotation(25), "EPSG:4326", 7), (PLACE * Affine.scale(1, -2), "EPSG:3035", 16)],
)
def test_means_and_shares_match_shapely(monkeypatch, place, crs, tile):
    monkeypatch.setattr(pixel_cover, "_TILE", tile)
    monkeypatch.setattr(pixel_cover, "_BATCH", 20 * tile)
    rng, data = np.random.default_rng(1), np.where(KELVIN > 306, np.nan, KELVIN)
    data[7, 7] = data[23, 35] = 290
    shapes = [SQUARE, shapely.box(7.2, 7.3, 7.21, 7.31), shapely.box(-9, -9, 50, 50), shapely.box(35, 23, 36, 24)]
    for _ in range(12):
        blob = shapely.MultiPoint(rng.normal(rng.uniform(0, (36, 24)), rng.uniform(1, 9), (6, 2))).convex_hull
        holed = blob.difference(blob.centroid.buffer(0.7, 2)).union(shapely.box(30.5, 1.5, 33.2, 2.1))
        shapes.append(holed.reverse() if rng.random() < 0.5 else holed)
    fields = collection([on_map(shape, place, to=crs) for shape in shapes], crs=crs)
    table = sharpnet.zonal(image(data, place=place), fields)
    assert list(table) == ["name", "date", "mean", "valid_share", "anomaly"]
    found = np.column_stack([table["mean"], table["valid_share"]])
    assert_allclose(found, [expected(shape, data.astype(float)) for shape in shapes], atol=1e-7 if crs == UTM else 2e-3)


def test_crossed_open_and_overlapping_rings_count_their_ground_once():
    def ring(*points):
        return [[*PLACE * point, 120.0] for point in points]

    first, second = ring((0, 0), (4, 0), (4, 4), (0, 4)), ring((2, 0), (6, 0), (6, 4), (2, 4))
    geometries = [
        {"type": "Polygon", "coordinates": [ring((0, 0), (4, 4), (4, 0), (0, 4))]},
        {"type": "MultiPolygon", "coordinates": [[first], [second]]},
        {
            "type": "GeometryCollection",
            "geometries": [{"type": "Polygon", "coordinates": [r]} for r in (first, second)],
        },
    ]
    table = sharpnet.zonal(image(), collection([]) | {"features": geometries})
    bow = shapely.MultiPolygon([shapely.Polygon([(x, 0), (2, 2), (x, 4)]) for x in (0, 4)])
    assert_allclose(table["mean"], [expected(bow, KELVIN)[0], *[KELVIN[:4, :6].mean()] * 2], atol=1e-4)
    assert_allclose(table["valid_share"], 1)


def test_fields_without_pixels_keep_their_rows(tmp_path):
    far = shapely.box(-170, -40, -169, -39)
    shapes = [on_map(SQUARE, to=4326), far, None, shapely.Point(16, 45), on_map(shapely.box(0, 0, 2, 2), to=4326)]
    data = KELVIN.copy()
    data[:3] = np.nan
    with pytest.warns(SharpnetWarning) as caught:
        sharpnet.zonal(image(data), collection(shapes, crs=None), out=tmp_path / "a.csv")
    assert [str(each.message).rpartition(": ")[2] for each in caught if each.category is SharpnetWarning] == [
        "'#3', '#4'.",
        "'#2'.",
    ]
    rows = rows_of(tmp_path / "a.csv")
    assert [(row["mean"], float(row["valid_share"])) for row in rows[1:]] == [("", 0)] * 4
    assert float(rows[0]["mean"]) == pytest.approx(KELVIN[3:5, 2:6].mean(), abs=1e-3)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_grid_has_no_seam_and_weighs_by_ground_area(west):
    lat, lon = np.meshgrid(89.5 - np.arange(180), west + 0.5 + np.arange(360), indexing="ij")
    data = 280 + lat / 4 + 10 * np.sin(np.radians(lon))
    across = shapely.Polygon([(178, 0), (-175, 0), (-175, 80), (178, 80)])
    shapes = [shapely.box(-2, 0, 5, 80), across, shapely.box(-180, -90, 180, 90)]
    table = sharpnet.zonal(image(data, place=Affine(1, 0, west, 0, -1, 90), crs=4326), collection(shapes, crs=None))
    inside = [((lon - start) % 360 < 7) & (lat > 0) & (lat < 80) for start in (-2, 178)]
    wanted = [np.average(data[part], weights=np.cos(np.radians(lat[part]))) for part in inside]
    assert_allclose(table["mean"], [*wanted, 280], atol=1e-4)
    assert_allclose(table["valid_share"], 1)


@pytest.mark.parametrize(
    ("properties", "choice", "names", "warning"),
    [
        ([{"id": 1, "Field Name": "A"}, {"id": 2, "Field Name": "B"}], None, ["A", "B"], None),
        ([{"ID": 7.0, "name": None}, {"ID": 12}], None, ["7", "12"], None),
        ([{"name": "A", "crop": 0}, {"name": "B", "crop": 1.5}], "CROP", ["0", "1.5"], None),
        ([{"name": "#2"}, {"name": " "}], None, ["#2", "#2+"], None),
        ([{"name": "A"}, {"name": "B"}, {"name": "A"}], None, ["A #1", "B", "A #3"], "repeats names"),
        ([{"crop": "rye"}], None, ["#1"], "`name` one of: crop"),
    ],
)
def test_every_field_gets_a_name_of_its_own(properties, choice, names, warning):
    fields = collection([on_map(SQUARE)] * len(names), properties)
    with pytest.warns(SharpnetWarning, match=warning) if warning else warnings.catch_warnings():
        assert sharpnet.zonal(image(), fields, name=choice)["name"].tolist() == names


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    formulas, plain = ["=1+1", "+A1", "-2+3", "@SUM(A1)"], ['Čeští, "dvůr"\n2', "a;=1+1", "007", "3-12", "12"]
    fields = squares(*formulas, *plain)
    with pytest.warns(SharpnetWarning, match=r"numbers or dates: '007', '3-12'\. A \.xlsx"):
        table = sharpnet.zonal(image(), fields, out=tmp_path / "a.csv")
    assert table["name"].tolist() == formulas + plain
    assert [row["name"] for row in rows_of(tmp_path / "a.csv")] == [f"'{name}" for name in formulas] + plain
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbfname,")
    sharpnet.zonal(image(), fields, out=tmp_path / "a.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows)[1:]
    assert [(row[0].value, row[0].data_type) for row in rows] == [(name, "s") for name in formulas + plain]
    assert rows[0][2].value == pytest.approx(KELVIN[3:5, 2:6].mean(), abs=1e-3)


@pytest.mark.parametrize("suffix", [".shp", ".gpkg"])
def test_other_vector_files_bring_their_crs(tmp_path, suffix):
    shape, path = shapely.to_wkb([on_map(SQUARE, to=3035)]), tmp_path / f"fields{suffix}"
    pyogrio.raw.write(path, shape, [np.array(["Süd"], object)], ["NAME_2"], geometry_type="Polygon", crs="EPSG:3035")
    table = sharpnet.zonal(image(), path)
    assert (table["name"][0], table["mean"][0]) == ("Süd", pytest.approx(KELVIN[3:5, 2:6].mean(), abs=1e-3))
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(SharpnetError, match=rf"{path.name} (cannot be read|has no layer)"):
        sharpnet.zonal(image(), path)


def test_boundaries_as_google_earth_arcgis_and_a_mac_save_them(tmp_path):
    shape = on_map(SQUARE, to=4326)
    ring = shapely.get_coordinates(shape).tolist()
    corners = f"<coordinates>{' '.join(f'{x},{y},0' for x, y in ring)}</coordinates>"
    polygon = f"<Polygon><outerBoundaryIs><LinearRing>{corners}</LinearRing></outerBoundaryIs></Polygon>"
    drawn = {"North": polygon, "Track": f"<LineString>{corners}</LineString>", "South": polygon}
    folders = (
        f"<Folder><name>{n}s</name><Placemark><name>{n}</name>{g}</Placemark></Folder>" for n, g in drawn.items()
    )
    (tmp_path / "a.kml").write_text(f"<kml><Document>{''.join(folders)}</Document></kml>")
    table = sharpnet.zonal(image(), tmp_path / "a.kml")
    assert (table["name"].tolist(), table["folder"].tolist()) == (["North", "South"], ["Norths", "Souths"])
    assert "tessellate" not in table

    esri = {"geometryType": "esriGeometryPolygon", "spatialReference": {"wkid": 4326}}
    (tmp_path / "esri.json").write_text(json.dumps(esri | {"features": [{"geometry": {"rings": [ring]}}]}))
    topology = {"type": "Topology", "objects": {"a": {"type": "Polygon", "arcs": [[0]]}}, "arcs": [ring]}
    (tmp_path / "topo.json").write_text(json.dumps(topology))
    columns = shapely.to_wkb([shape]), [np.array([7])], ["id"]
    pyogrio.raw.write(tmp_path / "b.shp", *columns, geometry_type="Polygon", crs="EPSG:4326")
    with zipfile.ZipFile(tmp_path / "farm.zip", "w") as archive:
        for part in tmp_path.glob("b.*"):
            archive.write(part, f"My farm/{part.name}")
            archive.writestr(f"__MACOSX/My farm/._{part.name}", "")
    for name in "a.kml", "esri.json", "topo.json", "farm.zip":
        assert sharpnet.zonal(image(), tmp_path / name)["mean"][0] == pytest.approx(KELVIN[3:5, 2:6].mean(), abs=1e-3)


def test_the_command_makes_a_series_of_a_folder_in_the_order_of_dates(tmp_path):
    folder, fields = tmp_path / "out", tmp_path / "fields.geojson"
    folder.mkdir()
    save(folder / "a.tif", KELVIN + 2, "2020-06-03T10:30:00Z")
    save(folder / "b_2020-06-01.tif", time=None)
    save(folder / "dem.tif", KELVIN * 0, tags={})
    for name in "summary.csv", ".a.1234.part.tif":
        (folder / name).write_text("no raster")
    fields.write_text(json.dumps(squares("North", "South")), encoding="utf-16")
    words = ["zonal", folder, folder / "a.tif", folder / "summary.csv", "--fields", fields, "-o", tmp_path / "a.csv"]
    assert "2 field(s) in 2 image(s)" in CliRunner().invoke(commands, list(map(str, words))).output
    assert (tmp_path / "a.csv").read_text().startswith("name,date,mean,valid_share,anomaly\n")
    rows, mean = rows_of(tmp_path / "a.csv"), KELVIN[3:5, 2:6].mean()
    assert [(row["name"], row["date"][5:]) for row in rows] == [
        (name, day) for name in ("North", "South") for day in ("06-01", "06-03")
    ]
    assert_allclose([float(row["mean"]) for row in rows], [mean, mean + 2] * 2, atol=1e-3)


def test_images_of_one_day_are_told_apart(tmp_path):
    hours = [image(time=f"2020-06-01T{hour}:30:00Z") for hour in (22, 10)]
    assert sharpnet.zonal(hours, squares("A"))["time"].tolist() == ["10:30:00", "22:30:00"]
    paths = [str(save(tmp_path / name)) for name in ("day.tif", "night.tif")]
    assert sharpnet.zonal(str(tmp_path / "*.tif"), squares("A"))["file"].tolist() == paths
    with pytest.warns(SharpnetWarning, match="no date"):
        assert sharpnet.zonal(save(tmp_path / "a.tif", time=None), squares("A"))["date"] == [""]


def test_kept_geometry_changes_nothing(monkeypatch):
    shifted = PLACE * Affine.translation(1, 0)
    images = [image(KELVIN + n, f"2020-06-0{n + 1}", shifted if n % 2 else PLACE) for n in range(4)]
    wanted = [KELVIN[3:5, 2 - n % 2 : 6 - n % 2].mean() + n for n in range(4)]
    kept = sharpnet.zonal(images, squares("A"))["mean"]
    assert_allclose(kept, wanted, atol=1e-3)
    monkeypatch.setattr(means, "_KEPT_BYTES", 0)
    assert_array_equal(sharpnet.zonal(images, squares("A"))["mean"], kept)


def test_products_and_series_are_decoded_and_screened(tmp_path):
    qc = np.where(np.arange(36) < 3, 193, 0)
    write_mod11a1(tmp_path, KELVIN, qc=qc), write_mod11a1(tmp_path, KELVIN + 5, when="2020-02-18")
    fields = collection([on_map(SQUARE, tile_transform(18, 4), SINUSOIDAL, 4326)], crs=None)
    table = sharpnet.zonal(tmp_path, fields, band="night")
    assert_allclose(table["mean"], [KELVIN[3:5, 3:6].mean() - 12, KELVIN[3:5, 2:6].mean() - 7], atol=0.02)
    assert_allclose(table["valid_share"], [0.75, 1], atol=1e-3)
    variables = {
        "time": (("time",), [0.0, 1.0], {"units": "days since 2020-06-01"}),
        "y": (("y",), 5e6 - 15 - 30 * np.arange(24), {}),
        "x": (("x",), 6e5 + 15 + 30 * np.arange(36), {}),
        "lst": (("time", "y", "x"), [KELVIN, KELVIN + 1], {"units": "K", "crs": UTM}),
        "standard_error": (("time", "y", "x"), np.full((2, 24, 36), 0.5), {"units": "K"}),
    }
    with pytest.warns(SharpnetWarning, match="runs high"):
        table = sharpnet.zonal(write_netcdf(tmp_path / "cube.nc", variables), squares("A"))
    assert (table["date"].tolist(), table["standard_error"].tolist()) == (["2020-06-01", "2020-06-02"], [0.5, 0.5])
    assert np.diff(table["mean"]) == pytest.approx(1, abs=1e-4)


def test_an_untagged_fill_or_count_is_not_averaged(tmp_path):
    filled = np.where(np.arange(36) < 3, -9999, KELVIN)
    with warnings.catch_warnings(action="ignore"):
        table = sharpnet.zonal(save(tmp_path / "a.tif", filled, tags={}), squares("A"))
    assert (table["mean"][0], table["valid_share"][0]) == pytest.approx((KELVIN[3:5, 3:6].mean(), 0.75))
    with pytest.raises(SharpnetError, match=r"b\.tif"):
        sharpnet.zonal(save(tmp_path / "b.tif", (KELVIN * 50).astype("uint16"), tags={}), squares("A"))


def test_one_of_several_bands_must_be_chosen(tmp_path):
    data, tags = np.stack([KELVIN, KELVIN + 9]), OURS | {"SHARPNET_VALUE_BANDS": "2"}
    path = save(tmp_path / "a.tif", data, names=("b10", "b11"), tags=tags)
    for band in "B11", 2:
        assert sharpnet.zonal(path, squares("A"), band=band)["mean"] == pytest.approx(data[1, 3:5, 2:6].mean())
    for band, message in (None, "Choose one with `band`"), ("b12", "Unknown band"), (3, "Unknown band"):
        with pytest.raises(SharpnetError, match=message):
            sharpnet.zonal(path, squares("A"), band=band)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(squares("A"))[:80], "cut short"),
        ("[]", "not valid GeoJSON"),
        ('{"type": "Polygon", "coordinates": [[1, 2], [3, 4]]}', "feature 1"),
        ('{"type": "Polygon", "coordinates": [[[1, 2], [3, null], [3, 4]]]}', "feature 1"),
        (json.dumps(collection([])), "no polygon"),
        (json.dumps(collection([shapely.Point(16, 45)], crs=None)), "no polygon"),
        (json.dumps(collection([on_map(SQUARE)], crs=None)), "names no other CRS"),
        (json.dumps(collection([SQUARE], crs="EPSG:1")), "CRS that is not known"),
        (json.dumps(collection([shapely.box(45.1, 16.2, 45.2, 16.3)], crs=None)), "longitude 45.1.*longitude 16.27"),
    ],
    ids=range(9),
)
def test_bad_fields_are_refused(tmp_path, content, message):
    (tmp_path / "f.geojson").write_text(content)
    with pytest.raises(SharpnetError, match=rf"f\.geojson.*{message}"):
        sharpnet.zonal(image(), tmp_path / "f.geojson", out=tmp_path / "a.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["f.geojson"]


def test_bad_results_and_outputs_are_refused(tmp_path):
    good, cut = save(tmp_path / "a.tif"), save(tmp_path / "cut.tif", time="2020-06-02")
    cut.write_bytes(cut.read_bytes()[:600])
    (tmp_path / "empty").mkdir()
    for results, options, message in [
        ([good, save(tmp_path / "c.tif", unit="degC")], {}, "is in K and .*c.tif in degC"),
        ([good, cut], {}, r"cut\.tif"),
        (tmp_path / "empty", {}, "holds no GeoTIFF"),
        ([], {}, "no results"),
        (good, {"out": good}, "one of the inputs"),
        (good, {"out": tmp_path / "a.geojson"}, "writes a table"),
        (good, {"name": "nmae"}, "Did you mean 'name'"),
    ]:
        with pytest.raises(SharpnetError, match=message), warnings.catch_warnings(action="ignore"):
            sharpnet.zonal(results, squares("A"), **{"out": tmp_path / "a.csv"} | options)
    assert not (tmp_path / "a.csv").exists()


def test_the_anomaly_is_against_the_valid_ground_of_all_fields():
    data, boxes = KELVIN.copy(), [SQUARE, shapely.box(10, 10, 30, 20), shapely.box(0, 20, 3, 23)]
    data[10:15], data[20:] = np.nan, np.nan
    table = sharpnet.zonal(image(data), collection([on_map(box) for box in boxes]))
    first, second = data[3:5, 2:6], data[15:20, 10:30]
    area = np.concatenate([first.ravel(), second.ravel()]).mean(dtype=float)
    assert_allclose(table["anomaly"], [first.mean() - area, second.mean() - area, np.nan], atol=1e-4)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_other_properties_are_kept(tmp_path, suffix):
    first = {"name": "A", "crop": "=rice", "ha": 1.23456789, "Mean": 3, "tags": ["é", 2], "key": 10**17 + 1}
    second = {"name": "B", "none": None, "ha": float("inf"), "crop": "x" * 40_000, "late": 1}
    out, images = tmp_path / f"t.{suffix}", [image(), image(time="2020-06-02")]
    table = sharpnet.zonal(images, collection([on_map(SQUARE)] * 2, [first, second]), out=out)
    assert list(table)[5:] == ["crop", "ha", "Mean_2", "tags", "key", "late"]
    assert [cells[1] for cells in table.values()][5:] == [
        "=rice",
        1.23456789,
        3,
        '["é", 2]',
        "100000000000000001",
        None,
    ]
    if suffix == "csv":
        assert [(row["ha"], row["late"]) for row in rows_of(out)] == [("1.23456789", "")] * 2 + [("", "1")] * 2
    else:
        rows = list(openpyxl.load_workbook(out).active.values)
        assert rows[1][5:] == tuple(cells[0] for cells in table.values())[5:]
        assert rows[3][-1] == 1


@pytest.mark.parametrize(("layer", "mark", "other"), [("flags", OutputFlag.ESTIMATED | 1, 34), ("filled", 1, 0)])
def test_the_observed_share_leaves_out_estimated_pixels(tmp_path, layer, mark, other):
    marks, data = np.full_like(KELVIN, other), KELVIN.copy()
    marks[:, 3], data[:, 5], marks[:, 5] = int(mark), np.nan, np.nan
    flagged = save(tmp_path / "a.tif", np.stack([data, marks]), names=("lst", layer))
    table = sharpnet.zonal([flagged, image(time="2020-06-02")], squares("A"))
    assert_allclose(table["observed_share"], [2 / 3, np.nan])


def test_a_cube_gives_the_observed_share(tmp_path):
    marks = np.zeros_like(KELVIN)
    marks[:, 3] = OutputFlag.ESTIMATED
    tags = OURS | {"SHARPNET_METHOD": "temporal"}
    outcomes = []
    for number, day in enumerate(("2020-06-01", "2020-06-02")):
        path = save(tmp_path / f"{day}.tif", np.stack([KELVIN, marks * number]), day, ("lst", "flags"), tags=tags)
        outcomes.append(Outcome(day, "ok", result=path, date=day))
    (tmp_path / RECORDS).mkdir()
    cube.write(tmp_path / "lst.nc", outcomes, tmp_path)
    assert_allclose(sharpnet.zonal(tmp_path / "lst.nc", squares("A"))["observed_share"], [1, 0.75])


def drawn(names):
    mean = 300.0 + np.arange(len(names))[:, None] + np.arange(3)
    columns = {"mean": mean, "anomaly": mean - mean.mean(0), "standard_error": np.full_like(mean, 0.5)}
    return curves.draw(curves.Curves(names, np.arange(3).astype("datetime64[D]"), columns, np.ones(3), "K"))


def test_the_plot_has_a_band_for_each_field_and_names_as_typed():
    figure = drawn(["_north", "$a^$"])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_north", "$a^$"]
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((300 - 0.98, 302 + 0.98))
    figure.draw_without_rendering()


def test_a_plot_of_many_fields_names_the_extremes():
    legend = drawn([f"F{number}" for number in range(50)]).legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["F49", "F48", "F47", "F2", "F1", "F0", "44 others"]


def test_a_plot_needs_dates(tmp_path):
    with pytest.raises(SharpnetError, match="some images have no date"):
        sharpnet.zonal(save(tmp_path / "a.tif", time=None), squares("A"), plot=tmp_path / "a.png")


def test_the_command_draws_a_single_date(tmp_path):
    (tmp_path / "f.geojson").write_text(json.dumps(squares("A")))
    paths = save(tmp_path / "a.tif"), "--fields", tmp_path / "f.geojson", "-o", tmp_path / "t.csv"
    result = CliRunner().invoke(commands, ["zonal", *map(str, paths), "--plot", str(tmp_path / "p.png")])
    assert result.exit_code == 0
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
