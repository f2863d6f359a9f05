"""A batch replaces only its own result of the same image and layer."""

from pathlib import Path

import pytest
from modis_files import SINUSOIDAL, write_mod11a1
from scenes import observe, world
from series import save

from sharpnet import SharpnetError, run_batch
from sharpnet.benchmark import export_pairs

LAND = world((96, 96))
QUICK = {"factor": 2, "method": "bicubic", "progress": False}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refused(path, cause, *coarse, **options):
    before = Path(path).read_bytes()
    with pytest.raises(SharpnetError, match=cause):
        run_batch(*coarse, **QUICK | options)
    assert Path(path).read_bytes() == before


def test_the_result_of_another_image_with_the_same_name_stays():
    save(LAND.coarse(4), Path("terra/2020-06-01.tif"))
    save(LAND.coarse(8), Path("aqua/2020-06-01.tif"))
    (done,) = run_batch("terra/*.tif", out="fine", **QUICK)
    refused(done.result, "another image", "aqua/*.tif", out="fine")
    assert run_batch("terra/*.tif", out="fine", **QUICK | {"factor": 3})[0].status == "ok"


def test_the_night_does_not_replace_the_day(tmp_path):
    modis = observe(LAND.temperature, 240.0, SINUSOIDAL)
    (tmp_path / "modis").mkdir()
    write_mod11a1(tmp_path / "modis", modis.data[0], modis.transform)
    (done,) = run_batch("modis", out="fine", **QUICK)
    refused(done.result, "another layer", "modis", out="fine", layer="night")


def test_a_manifest_in_the_place_of_the_summary_stays():
    save(LAND.coarse(4), Path("lst.tif"))
    Path("summary.csv").write_text("name,coarse\njune,lst.tif\n")
    refused("summary.csv", "one of the inputs", manifest="summary.csv", out=".")


@pytest.mark.parametrize("name", ["../up", "{}/rooted", "a/b", "..", "a\\b"])
@pytest.mark.parametrize("column", ["coarse", "fine"])
def test_a_name_from_a_table_is_no_path(tmp_path, column, name):
    save(LAND.temperature, Path("lst.tif"))
    Path("jobs.csv").write_text(f"name,{column}\n{name.format(tmp_path)},lst.tif\n")
    try:
        run_batch(manifest="jobs.csv", out="out", **QUICK) if column == "coarse" else export_pairs("jobs.csv", "out")
    except SharpnetError as error:
        assert "name" in str(error)  # noqa: PT017
    written = {path.relative_to(tmp_path) for path in tmp_path.rglob("*.tif")} - {Path("lst.tif")}
    assert {(path.parts[0], len(path.parts)) for path in written} <= {("out", 2 if column == "coarse" else 4)}


def test_a_signature_in_a_manifest_reaches_no_summary():
    Path("jobs.csv").write_text("coarse\nhttp://127.0.0.1/lst.tif?sig=HUSH/HUSH\n")
    (outcome,) = run_batch(manifest="jobs.csv", out="out", **QUICK)
    assert outcome.status == "failed"
    assert "HUSH" not in Path("out/summary.csv").read_text()
