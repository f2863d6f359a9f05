"""Files that release 0.1.0 wrote still open whole, and give the values that it computed from them.

write_version1.py made the files and the expected values. Users keep such files for years, so when a test here fails,
mend the reader or add a migration, and leave the files as they are.
"""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from safetensors import safe_open

import sharpnet
from sharpnet.batch import cube, resume
from sharpnet.data import find_sources, make_pair
from sharpnet.io import database

STORED = Path(__file__).parent / "version1"
EXPECTED = json.loads((STORED / "expected.json").read_text())
WRITTEN_IN, INPUT_TIME_NS = "/tmp/data", 1_600_000_000 * 10**9  # As in write_version1.py.
COARSE, FINE, BANDS = "inputs/coarse_2020-06-01.tif", "inputs/fine_2020-06-01.tif", "inputs/bands.tif"
FIELDS = "inputs/fields.geojson"
BATCH = {"manifest": "batch_manifest.csv", "out": "batch", "cube": "cube.nc", "method": "atprk", "uncertainty": True}
BATCH |= {"preset": "paper"}
KELVIN = {"rtol": 0, "atol": 2e-3}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Run each test in a copy of the stored files, with new modification times."""
    copy = shutil.copytree(STORED, tmp_path / "data", copy_function=shutil.copyfile)
    monkeypatch.chdir(copy)
    return copy


def read(path):
    with rasterio.open(path) as file:
        return file.read()


def expected_image(name):
    with np.load(STORED / "expected.npz") as images:
        return images[name]


def assert_holds(found, expected, where="found"):
    """Assert that ``found`` has every key and value of ``expected``. It may have further keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{where}[{key!r}]")
    elif isinstance(expected, list):
        for index, (one, other) in enumerate(zip(found, expected, strict=True)):
            assert_holds(one, other, f"{where}[{index}]")
    else:
        assert found == (pytest.approx(expected, rel=1e-5, abs=2e-4) if type(expected) is float else expected), where


@pytest.mark.parametrize("name", ["result.tif", "cube.nc"])
def test_info_describes_a_result_and_a_cube(name):
    assert_holds(sharpnet.info(name), {key: value for key, value in EXPECTED["info"][name].items() if key != "files"})


def test_convert_takes_the_values_of_a_result_without_its_other_layers():
    assert_array_equal(sharpnet.convert("result.tif").data, read("result.tif")[:1])


@pytest.mark.parametrize(("band", "layer"), [(1, "standard_error"), (2, "flags")])
def test_the_other_layers_of_a_result_open_by_name(band, layer):
    table = sharpnet.zonal("result.tif", FIELDS, band=layer)
    mean = table["mean"][list(table["name"]).index("large")]
    assert mean == pytest.approx(read("result.tif")[band, 50:71, 50:71].mean(), abs=1e-3)


@pytest.mark.parametrize(("date", "result"), [("2020-06-01", "first"), ("2020-06-05", "second")])
@pytest.mark.parametrize(("band", "layer"), [(0, "lst"), (1, "standard_error")])
def test_every_slice_of_a_cube_opens(date, result, band, layer):
    assert_array_equal(sharpnet.convert("cube.nc", layer=layer, date=date).data[0], read(f"batch/{result}.tif")[band])


@pytest.mark.parametrize("name", ["result.tif", "cube.nc", "batch"])
def test_zonal_gives_the_same_means_and_errors(name):
    assert_holds(sharpnet.zonal(name, FIELDS), EXPECTED["zonal"][name])


def test_zonal_takes_a_zarr_cube():
    with xarray.open_zarr("cube.zarr", chunks=None) as series:
        assert_holds(sharpnet.zonal(series, FIELDS), EXPECTED["zonal"]["cube.nc"])


def test_evaluate_scores_a_result_and_finds_its_coarse_pixel_size():
    assert_holds(sharpnet.evaluate("result.tif", FINE), EXPECTED["evaluate"])


def test_evaluate_scores_a_slice_of_a_cube():
    scores = sharpnet.evaluate(sharpnet.Selection("cube.nc", date="2020-06-01"), FINE, coarse_size=120)
    assert_holds(scores, {key: value for key, value in EXPECTED["evaluate"].items() if key != "notes"})


def test_evaluate_recognises_the_input_of_a_result():
    shutil.move(COARSE, "renamed.tif")
    with pytest.warns(sharpnet.SharpnetWarning, match="input"):
        sharpnet.evaluate("result.tif", "renamed.tif")


def test_validate_finds_the_time_and_the_coarse_input_of_a_result():
    shutil.move(COARSE, ".")  # A result that has moved looks for its input beside itself.
    scores = sharpnet.validate(["result.tif"], ["inputs/stations.csv"]).scores
    assert_holds([score._asdict() for score in scores], EXPECTED["validate"])


def test_validate_takes_a_slice_of_a_cube():
    first = sharpnet.Selection("cube.nc", date="2020-06-01")
    scores = sharpnet.validate([first], ["inputs/stations.csv"], coarse=[COARSE]).scores
    assert_holds([score._asdict() for score in scores], EXPECTED["validate"])


@pytest.mark.parametrize("name", ["patches", "climatology", "checkpoint"])
def test_trained_files_load_with_their_header_and_every_array(name):
    header, arrays = database.load(f"{name}.safetensors")
    with safe_open(f"{name}.safetensors", "numpy") as file:
        stored = json.loads(file.metadata()["sharpnet"])
        assert set(arrays) == set(file.keys())
    for key in "method", "factor", "footprint", "pixel_size", "sources", "extra":
        assert getattr(header, key) == stored[key]


@pytest.mark.parametrize(("name", "method"), [("patches", "example-srr"), ("climatology", "climatology")])
def test_a_database_sharpens_as_before(name, method):
    result = sharpnet.sharpen(COARSE, factor=4, database=f"{name}.safetensors")
    assert result.method == method
    assert_allclose(result.data, expected_image(name), **KELVIN)


@pytest.mark.parametrize(
    ("name", "method", "trainer"),
    [("patches", "example-srr", {"cut": 12, "epochs": 0}), ("climatology", "climatology", {})],
)
def test_a_database_can_be_extended_and_knows_the_images_that_it_has_seen(name, method, trainer):
    Path("archive").mkdir()
    for image in Path("inputs").glob("fine_*.tif"):
        shutil.copy(image, "archive")
    sharpnet.train(method, "archive", out="more.safetensors", extend=f"{name}.safetensors", trainer=trainer)
    assert [source["date"] for source in database.peek("more.safetensors").sources] == ["2020-06-05", "2020-06-01"]


def test_a_checkpoint_sharpens_with_guides_as_before():
    result = sharpnet.sharpen(COARSE, BANDS, checkpoint="checkpoint.safetensors", uncertainty=True)
    assert_allclose(result.data, expected_image("guided"), **KELVIN)
    assert_allclose(result.layers["standard_error"], expected_image("guided_error"), **KELVIN)


def test_a_checkpoint_sharpens_without_guides_as_before():
    result = sharpnet.sharpen(COARSE, factor=4, checkpoint="checkpoint.safetensors")
    assert_allclose(result.data, expected_image("unguided"), **KELVIN)


def test_a_formula_gives_the_same_albedo():
    assert_allclose(sharpnet.albedo(BANDS, formula="formula.json").data, expected_image("albedo"), atol=1e-6)


def test_a_formula_loses_nothing_when_it_is_saved_again():
    sharpnet.AlbedoFormula.load("formula.json").save("again.json")
    assert_holds(json.loads(Path("again.json").read_text()), json.loads(Path("formula.json").read_text()))


def test_a_saved_model_gives_its_result_again():
    model = json.loads(Path("model.json").read_text())
    variogram = model["bands"][0]["variogram"]
    options = model["options"] | {"variogram": variogram, "preset": "paper"}
    result = sharpnet.sharpen(COARSE, BANDS, method=model["method"], uncertainty=True, **options)
    assert_allclose(result.data[0], read("result.tif")[0], **KELVIN)
    assert_allclose(result.layers["standard_error"].squeeze(), read("result.tif")[1], **KELVIN)


def test_a_model_saved_today_has_the_same_keys_and_meanings():
    sharpnet.sharpen(COARSE, BANDS, method="atprk:paper", save_model="today.json")
    stored = json.loads(Path("model.json").read_text())
    del stored["sharpnet"]
    assert_holds(json.loads(Path("today.json").read_text()), stored)


def test_a_dataset_manifest_lists_the_same_sources():
    sources = find_sources("dataset_manifest.csv")
    keys = EXPECTED["sources"][0]
    assert_holds([{key: getattr(source, key) for key in keys} for source in sources], EXPECTED["sources"])
    real, degraded = (make_pair(source, 4) for source in sources)
    assert (real.real, degraded.real) == (True, False)
    assert_allclose(real.coarse.data, read(COARSE), **KELVIN)
    assert_allclose(degraded.truth.data, read("inputs/fine_2020-06-05.tif"), **KELVIN)
    assert [name for guide in degraded.guides for name in guide.names] == ["green", "red", "nir", "albedo"]


@pytest.mark.parametrize("cube_name", ["cube.nc", "cube.zarr"])
def test_a_copied_batch_folder_is_redone_with_the_same_values(cube_name):
    outcomes = sharpnet.run_batch(**BATCH | {"cube": cube_name})
    assert [(each.name, each.status) for each in outcomes] == [("first", "ok"), ("second", "ok")]
    for name in "batch/first.tif", "batch/second.tif":
        assert_allclose(read(name), read(STORED / name), **KELVIN)
    with xarray.open_dataset(cube_name) as found, xarray.open_dataset(STORED / "cube.nc") as stored:
        xarray.testing.assert_allclose(found, stored, **KELVIN)


@pytest.fixture
def batch_in_place(folder, monkeypatch):
    """Give the batch the file times, the path and the release that its records were made with."""
    for path in Path("inputs").glob("*.tif"):
        os.utime(path, ns=(INPUT_TIME_NS, INPUT_TIME_NS))
    for path in map(Path, ("batch/first.tif", "batch/second.tif", "cube.nc")):
        _, time_ns = json.loads(Path(f"batch/.sharpnet/{path.name}.json").read_text())["file"]
        os.utime(path, ns=(time_ns, time_ns))
    digest = resume.digest

    def as_written(value):
        if isinstance(value, list | tuple):
            return [as_written(item) for item in value]
        return str(value).replace(str(folder), WRITTEN_IN) if isinstance(value, str | Path) else value

    monkeypatch.setattr(resume, "digest", lambda value: digest(as_written(value)))
    for module in resume, cube:
        monkeypatch.setattr(module, "__version__", "0.1.0")


def summary_rows(folder):
    with (folder / "batch/summary.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.usefixtures("batch_in_place")
def test_a_finished_batch_is_skipped_and_keeps_its_summary(folder):
    assert [each.status for each in sharpnet.run_batch(**BATCH)] == ["skipped", "skipped"]
    assert_holds(summary_rows(folder), summary_rows(STORED))
    for name in "batch/first.tif", "batch/second.tif", "cube.nc":
        assert Path(name).read_bytes() == (STORED / name).read_bytes()


@pytest.mark.usefixtures("batch_in_place")
def test_a_batch_never_mixes_the_papers_results_with_tuned_ones():
    Path("batch/second.tif").unlink()
    by_name = {key: value for key, value in BATCH.items() if key != "preset"}
    assert [each.status for each in sharpnet.run_batch(**by_name)] == ["ok", "ok"]


@pytest.mark.usefixtures("batch_in_place")
def test_an_unfinished_batch_does_only_what_is_left():
    Path("batch/second.tif").unlink()
    assert [each.status for each in sharpnet.run_batch(**BATCH)] == ["skipped", "ok"]
    assert_holds(sharpnet.zonal("cube.nc", FIELDS), EXPECTED["zonal"]["cube.nc"])
