"""A batch takes every role in the table of extra inputs."""

import json
import runpy
from dataclasses import replace

import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from series import assert_same, coarse_on, day, results, rows, save, statuses

import sharpnet
from sharpnet import SharpnetError, run_batch
from sharpnet.batch import stacking
from sharpnet.utils.input_roles import EXTRA_ROLES

OPTIONS = {"out": "out", "factor": 2, "progress": False}


def moved(raster, metres):
    return replace(raster, transform=Affine.translation(metres, 0) * raster.transform)


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(coarse_on(0), tmp_path / "lst.tif", day(0))
    for name, metres in ("a", 40), ("b", 80), ("far", 50_000):
        save(moved(coarse_on(0), metres), tmp_path / "more" / f"{name}.tif", day(0))


@pytest.fixture
def shared_frames(monkeypatch):
    monkeypatch.setitem(EXTRA_ROLES, "frames", EXTRA_ROLES["frames"]._replace(shared=True))


def manifest(tmp_path, text):
    (tmp_path / "jobs.csv").write_text(text)
    return "jobs.csv"


@pytest.mark.parametrize("streamed", [False, True])
def test_a_manifest_gives_each_scene_its_frames(tmp_path, monkeypatch, streamed):
    monkeypatch.setattr(stacking, "_MOST_LOADED", 0 if streamed else 1 << 30)
    jobs = manifest(tmp_path, "name,coarse,Frames\ntwo,lst.tif,more/a.tif|more/b.tif\nalone,lst.tif,\n")
    run_batch(manifest=jobs, **OPTIONS)
    expected = {
        "two.tif": sharpnet.sharpen("lst.tif", frames=["more/a.tif", "more/b.tif"], factor=2).data,
        "alone.tif": sharpnet.sharpen("lst.tif", factor=2).data,
    }
    assert_same(results(tmp_path / "out"), expected)
    table = rows(tmp_path / "out")
    assert (table["two"]["method"], table["two"]["frames"]) == ("backprojection", "a.tif | b.tif")
    assert table["alone"]["frames"] == ""
    with rasterio.open("out/two.tif") as file:
        assert json.loads(file.tags()["SHARPNET_INPUTS"])["frames"] == ["more/a.tif", "more/b.tif"]


def test_frames_join_the_key_only_of_scenes_that_have_them(tmp_path):
    def run(text):
        return statuses(run_batch(manifest=manifest(tmp_path, text), method="backprojection", **OPTIONS))

    assert run("name,coarse\nfirst,lst.tif\nsecond,lst.tif\n") == ["ok", "ok"]
    with_frames = "name,coarse,frames\nfirst,lst.tif,\nsecond,lst.tif,more/a.tif\n"
    assert run(with_frames) == ["skipped", "ok"]
    assert run(with_frames) == ["skipped", "skipped"]
    save(moved(coarse_on(0), 60), tmp_path / "more/a.tif", day(0))
    assert run(with_frames) == ["skipped", "ok"]


def test_a_missing_frame_fails_its_scene_alone(tmp_path):
    jobs = manifest(tmp_path, "name,coarse,frames\nbad,lst.tif,gone.tif\ngood,lst.tif,more/a.tif\n")
    bad, good = run_batch(manifest=jobs, dry_run=True, **OPTIONS)
    assert "gone.tif does not exist" in bad.reason
    assert (good.status, good.extras) == ("pending", {"frames": ("a.tif",)})


def test_a_note_titled_frame_is_still_passed_over(tmp_path):
    (outcome,) = run_batch(manifest=manifest(tmp_path, "coarse,frame\nlst.tif,2340\n"), dry_run=True, **OPTIONS)
    assert (outcome.status, outcome.extras) == ("pending", {})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("coarse\nlst.tif\n", {"frames": "more/a.tif"}, "column 'frames' of a `manifest`"),
        ("coarse,frame\nlst.tif,more/a.tif\n", {}, "Name it 'guide' or 'frames'"),
        ("coarse,frames\nlst.tif,more/a.tif\n", {"method": "atpk"}, "takes no frames"),
        ("coarse,thermal,frames\nlst.tif,lst.tif,more/a.tif\n", {"task": "fill"}, "which fill does not use"),
    ],
)
def test_frames_that_would_not_be_used_are_refused(tmp_path, text, options, message):
    with pytest.raises(SharpnetError, match=message):
        run_batch(manifest=manifest(tmp_path, text), out="out", **options)


@pytest.mark.usefixtures("shared_frames")
def test_a_shared_role_is_a_keyword_and_serves_the_scenes_that_it_overlaps(tmp_path):
    save(moved(coarse_on(0), -50_000), tmp_path / "lst_west.tif", day(1))
    here, west = run_batch(tmp_path.glob("lst*.tif"), frames="more/*.tif", **OPTIONS)
    assert here.extras == {"frames": ("a.tif", "b.tif")}
    assert "Nothing in --frame overlaps lst_west.tif" in west.reason
    single = sharpnet.sharpen("lst.tif", frames=["more/a.tif", "more/b.tif"], factor=2)
    assert_same(results(tmp_path / "out"), {"lst.tif": single.data})


@pytest.mark.usefixtures("shared_frames")
@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_a_shared_role_is_an_option_of_the_command():
    command = runpy.run_module("sharpnet.cli.batch")["batch"]  # Built anew, from the changed table.
    words = "--coarse lst.tif --frame more/a.tif more/b.tif --factor 2 -o out --dry-run"
    assert "lst.tif with a.tif, b.tif" in CliRunner().invoke(command, words, catch_exceptions=False).output
