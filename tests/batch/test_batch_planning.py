"""Which scenes a batch finds, and which guides each gets."""

from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from click.testing import CliRunner
from modis_files import write_mod11a1
from optical_files import write_landsat
from scenes import world
from series import coarse_on, day, rows, save, statuses, write_series

from sharpnet import SharpnetError, run_batch
from sharpnet.cli import commands


def planned(*inputs, out, **options):
    return {outcome.name: outcome for outcome in run_batch(*inputs, out=out / "out", dry_run=True, **options)}


def moved(raster, east):
    return replace(raster, transform=Affine.translation(east, 0) * raster.transform)


def test_guides_are_listed_by_their_distance_in_days(tmp_path):
    for number in 0, 8, 40:
        save(coarse_on(number), tmp_path / "coarse" / f"lst{number}.tif", day(number))
    for number in 1, 10, 11:
        save(world().guides, tmp_path / "guides" / f"s2_{day(number)}.tif")
    save(world().elevation, tmp_path / "guides" / "dem.tif", "2000-02-11")
    found = planned(tmp_path / "coarse", tmp_path / "guides" / "*", out=tmp_path)
    assert found["lst0"].guides == ("dem.tif", f"s2_{day(1)}.tif", f"s2_{day(10)}.tif")
    assert found["lst8"].guides[1:] == tuple(f"s2_{day(number)}.tif" for number in (10, 11, 1))
    assert found["lst40"].status == "failed"
    assert "is 29 days away. Raise --max-gap" in found["lst40"].reason
    assert planned(tmp_path / "coarse", tmp_path / "guides", out=tmp_path, max_gap=29)["lst40"].status == "pending"
    assert not (tmp_path / "out").exists()


def test_each_place_gets_its_own_guides(tmp_path):
    for name, east in ("west", 0), ("east", 9000):
        save(moved(coarse_on(0), east), tmp_path / "coarse" / name / "lst.tif", day(0))
        save(moved(world().guides, east), tmp_path / "guides" / f"{name}.tif", day(2))
    save(moved(coarse_on(0), 90_000), tmp_path / "coarse" / "far.tif", day(0))
    found = planned(tmp_path / "coarse", tmp_path / "guides", out=tmp_path)
    assert {name: found[name].guides for name in found} == {
        "west_lst": ("west.tif",),
        "east_lst": ("east.tif",),
        "far": (),
    }
    assert "No guide overlaps far.tif" in found["far"].reason


def test_undated_files_pair_by_number_or_are_refused(tmp_path):
    for number in 1, 2:
        save(coarse_on(number), tmp_path / "coarse" / f"lst_{number}.tif")
        save(world().guides, tmp_path / "guides" / f"bands_{number}.tif")
    save(coarse_on(3), tmp_path / "coarse" / "other.tif")
    found = planned(tmp_path / "coarse", tmp_path / "guides", out=tmp_path)
    assert found["lst_2"].guides == ("bands_2.tif",)
    assert "no date to choose by" in found["other"].reason


def test_undated_neighbours_keep_the_guides_in_their_own_folder(tmp_path):
    for name, east in ("a", 0), ("b", 90):  # Each image lies exactly on the other's guides.
        save(moved(coarse_on(0), east), tmp_path / name / "lst.tif")
        save(moved(world().guides, 90 - east), tmp_path / name / "bands.tif")
    found = planned(tmp_path / "*" / "lst.tif", tmp_path / "*" / "*.tif", out=tmp_path)
    assert [(o.coarse, *o.guides) for o in found.values()] == [
        ("a/lst.tif", "a/bands.tif"),
        ("b/lst.tif", "b/bands.tif"),
    ]


def test_one_broken_product_does_not_take_its_folder_along(tmp_path):
    kelvin = np.full((20, 24), 290.0)
    paths = [write_mod11a1(tmp_path, kelvin, when=day(number)) for number in range(3)]
    paths[1].write_bytes(paths[1].read_bytes()[:400])
    found = planned(tmp_path, out=tmp_path, factor=2)
    assert [found[path.stem].status for path in paths] == ["pending", "failed", "pending"]


def test_scenes_unpacked_into_one_folder_are_told_apart(tmp_path):
    for number in 7, 23:
        write_landsat(tmp_path / "all", world().temperature.data[0], world().guides.data, day=number)
    assert [o.date[:10] for o in planned(tmp_path / "all", out=tmp_path).values()] == ["2010-08-07", "2010-08-23"]


def test_an_exports_side_layers_are_not_sharpened(tmp_path):
    for number in 153, 154:
        for layer, value in ("LST_Day_1km", 15000), ("LST_Night_1km", 14000), ("Day_view_time", 105), ("QC_Day", 0):
            image = replace(coarse_on(0), data=np.full((16, 20), value), unit=None)
            save(image, tmp_path / "export" / f"MOD11A1.061_{layer}_doy2020{number}_aid0001.tif")
    found = planned(tmp_path / "export", out=tmp_path, factor=2, layer="night")
    assert [*found] == [f"MOD11A1.061_LST_Night_1km_doy2020{number}_aid0001" for number in (153, 154)]
    assert len(planned(tmp_path / "export", out=tmp_path, factor=2)) == 4


def test_a_manifest_overrides_dates_and_names_the_faulty_line(tmp_path):
    write_series(tmp_path, 6)
    manifest = tmp_path / "jobs.csv"
    lines = ["Name;Coarse;Guides", "first;coarse\\lst00.tif;guides/bands05.tif", ";coarse/gone.tif;guides/bands00.tif"]
    manifest.write_text("\r\n".join(lines), encoding="utf-8-sig")
    run_batch(manifest=manifest, out=tmp_path / "out", method="tsharp")
    found = rows(tmp_path / "out")
    assert [found["first"][key] for key in ("result", "guides", "guide_days")] == ["first.tif", "bands05.tif", "5"]
    assert found["gone"]["reason"].startswith("Line 3 of jobs.csv")


def test_results_beside_their_inputs_are_not_taken_for_inputs(tmp_path):
    coarse, guides = write_series(tmp_path, 2)
    for expected in "ok", "skipped":
        outcomes = run_batch(coarse, guides, out=coarse / "sharp", method="tsharp", cube=coarse / "sharp" / "all.nc")
        assert statuses(outcomes) == [expected] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarse": "nothing/*.hdf"}, "matches no raster"),
        ({"out": "coarse"}, "would replace an input"),
        ({"out": "coarse/lst00.tif"}, "is a file"),
        ({"max_gap": -1}, "0 or more"),
        ({"method": "tsharpe"}, "Did you mean 'tsharp'"),
        ({"exatc": True}, "Did you mean 'exact'"),
        ({"mask": "gone.tif"}, "gone.tif"),
        ({"plot": "a.png"}, "does not take the option plot"),
        ({"devices": "cpu,abacus"}, "'abacus' cannot be used"),
        ({"batch_size": 0}, "1 or more"),
        ({"cube": "all.tif"}, "ends in .nc or .zarr"),
        ({"task": "fill"}, "Give `thermal`"),
        ({"task": "fill", "thermal": "coarse", "exact": True}, "Unknown option of fill"),
        ({"workers": 2, "scheduler": "scheduler.json"}, "only one of them"),
        ({"manifest": "jobs.csv"}, "lists the inputs itself"),
    ],
)
def test_faults_of_the_whole_batch_stop_it_at_once(tmp_path, monkeypatch, options, message):
    write_series(tmp_path, 1)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SharpnetError, match=message):
        run_batch(**{"coarse": "coarse", "guides": "guides", "out": "out"} | options)
    assert not (tmp_path / "out").exists()


def test_the_command_takes_expanded_patterns_and_shows_failures(tmp_path):
    coarse, guides = write_series(tmp_path, 3)
    (coarse / "lst01.tif").write_bytes(b"<html>Not found</html>")
    inputs = ["--coarse", *sorted(coarse.iterdir()), f"--guides={guides}", "-o", tmp_path / "out"]
    words = ["batch", *map(str, inputs), "--method", "atprk", "--uncertainty", "--set", "neighbours=3", "robust=true"]
    plan = CliRunner().invoke(commands, [*words, "--dry-run"])
    assert "lst02: lst02.tif with bands00.tif\n2 to do, 0 finished, 1 cannot be done" in plan.stdout
    done = CliRunner().invoke(commands, words)
    assert (plan.exit_code, done.exit_code) == (3, 3)
    assert "2 done, 0 skipped as finished, 1 failed" in done.stdout
    assert "Failed: lst01: " in done.stderr
    save(coarse_on(1), coarse / "lst01.tif", day(1))
    again = CliRunner().invoke(commands, words)
    assert (again.exit_code, again.stdout.splitlines()[0]) == (0, "1 done, 2 skipped as finished, 0 failed")


def test_stray_files_are_neither_scenes_nor_failures(tmp_path):
    coarse, guides = write_series(tmp_path, 2)
    for name in "Thumbs.db", "desktop.ini", "download.sh", "sums.sha256", "lst02.tif.crdownload", "farm.shp":
        (coarse / name).write_text("x")
        (guides / name).write_text("x")
    (coarse / "lst03.tif").write_text("<!DOCTYPE html><title>Login</title>")
    found = planned(coarse, guides / "*", out=tmp_path)
    assert {name: each.status for name, each in found.items()} == {
        "lst00": "pending",
        "lst01": "pending",
        "lst03": "failed",
    }
    assert "is a web page" in found["lst03"].reason
