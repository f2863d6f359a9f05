import base64
import csv
import io
import json
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from PIL import Image

from sharpnet import SharpnetError, SharpnetWarning
from sharpnet.benchmark import export_pairs, read_results, run, run_case, runner
from sharpnet.benchmark.case_cache import CaseCache
from sharpnet.benchmark.ranking import CAVEAT
from sharpnet.benchmark.report import MapPages
from sharpnet.data import Degradation, find_sources, make_pair
from sharpnet.io.inputs.coarse import read_raster

NAMES = ["007", "=2+2", "<img src=x onerror=alert(1)> & $x^$"]
ANY_SYSTEM = NAMES if os.name == "posix" else [*NAMES[:2], "a & b"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory, save, cli):
    """The folder and the printed text of a run on three oddly named scenes."""
    root = tmp_path_factory.mktemp("run")
    for name, source in zip(ANY_SYSTEM, find_sources("simulated:3"), strict=True):
        pair = make_pair(source, 4)
        save(pair.truth, root / "scenes" / name / "thermal.tif")
        save(pair.guides[0], root / "scenes" / name / "guides.tif")
    words = "--methods", "bicubic", "nearest,atpk", "--factors", 4, 8, 40, "--device", "cpu"
    return root / "out", cli("benchmark", root / "scenes", "-o", root / "out", *words)


@pytest.fixture
def ran(monkeypatch):
    """The methods that are really run. No report is drawn."""
    labels, original = [], runner.run_candidate
    monkeypatch.setattr(runner, "write_report", lambda *_: None)
    monkeypatch.setattr(runner, "run_candidate", lambda *args: labels.append(args[1].label) or original(*args))
    return labels


def page_data(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    return json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', page)[1])


def test_every_scene_factor_and_method_has_a_row(finished, pair):
    folder, printed = finished
    rows = read_results(folder / "results.csv")
    keys = [(s, f, m) for s in ANY_SYSTEM for f in (4, 8, 40) for m in ("bicubic", "nearest", "atpk")]
    assert sorted((row["scene"], row["factor"], row["method"]) for row in rows) == sorted(keys)
    assert all((row["status"] == "skipped") == (row["factor"] == 40) == ("too small" in row["reason"]) for row in rows)
    with open(folder / "results.csv", encoding="utf-8", newline="") as file:
        first = next(csv.DictReader(file))
    assert (first["scene"], first["factor"], first["method"]) == ("007", "4", "bicubic")
    assert float(first["rmse"]) == pytest.approx(run_case(pair, "bicubic").row["rmse"], rel=1e-5)
    assert re.search(r"Factor 4: 3 scenes at 3 places\n.*\natpk .*\nbicubic +1\.000", printed)


def test_the_report_needs_no_other_file_and_names_stay_text(finished):
    page = (finished[0] / "report.html").read_text(encoding="utf-8")
    assert not re.findall(r'(?:src|href)="(?!data:|#)|url\(|@import', page)
    assert "<img src=x" not in page
    assert {entry["scene"] for entry in page_data(finished[0])["pages"]} == set(ANY_SYSTEM)
    figures = {path.stem for path in (finished[0] / "figures").iterdir()}
    assert figures == {"factors", "speed-x4", "speed-x8", "zones-x4", "zones-x8"}
    assert page.count("data:image/svg+xml") == 5


def test_the_maps_hold_the_real_values(finished, pair):
    page = page_data(finished[0])["pages"][0]
    atpk = next(method["map"] for method in page["methods"] if method["name"] == "atpk")
    for picture, expected in (page["truth"], pair.truth.data), (atpk, run_case(pair, "atpk").image):
        codes = np.array(Image.open(io.BytesIO(base64.b64decode(picture["webp"]))).convert("L"), float)
        step = (picture["high"] - picture["low"]) / 254
        np.testing.assert_allclose(picture["low"] + (codes - 1) * step, expected[0], atol=0.51 * step)


def test_the_maps_share_a_budget():
    for scenes, methods in (24, 25), (2000, 40):
        maps = MapPages([str(number) for number in range(scenes)], methods)
        assert scenes // maps.step * methods * maps.side**2 <= 7e6
    assert MapPages(list("abcdefghijkl") * 2, 25).step == 1


def test_the_report_works_in_a_browser(finished):
    api, browser = pytest.importorskip("playwright.sync_api"), shutil.which("chromium")
    if browser is None:
        pytest.skip("chromium is not on the PATH")
    with api.sync_playwright() as playwright:
        page, problems = playwright.chromium.launch(executable_path=browser).new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.goto((finished[0] / "report.html").as_uri())
        page.click("#factor button[value='8']")
        page.select_option("#scene", ANY_SYSTEM[2])
        rows = read_results(finished[0] / "results.csv")
        best = min(row["rmse"] for row in rows if (row["scene"], row["factor"]) == (ANY_SYSTEM[2], 8))
        api.expect(page.locator("#map-a figcaption")).to_contain_text(f"RMSE {best:.1f}"[:-1])
        api.expect(page.locator("#leaderboard .lead:visible")).to_contain_text("At factor 8")

        def shown(name):
            return page.evaluate(f"document.querySelector('#{name} canvas').toDataURL()")

        before = shown("truth"), shown("wipe")
        page.fill("#slider", "0.9")
        assert (shown("truth") == before[0], shown("wipe") == before[1]) == (True, False)
        page.fill("#zoom", "3")
        assert shown("truth") != before[0]
    assert not problems


def test_an_interrupted_run_resumes_to_the_same_numbers(tmp_path, ran, monkeypatch):
    options = {"methods": ["nearest", "bilinear"], "degradation": Degradation(noise=0.3), "progress": False}
    whole, save = run("simulated:2", tmp_path / "whole", **options), CaseCache.save

    def save_three(store, *args):
        if len(list(store.folder.glob("*.npz"))) == 3:
            raise KeyboardInterrupt
        save(store, *args)

    with monkeypatch.context() as patch:
        patch.setattr(CaseCache, "save", save_three)
        with pytest.raises(KeyboardInterrupt):
            run("simulated:2", tmp_path / "out", **options)
    assert not (tmp_path / "out" / "results.csv").exists()
    damaged = next((tmp_path / "out" / "cases").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:500])
    ran.clear()
    resumed = run("simulated:2", tmp_path / "out", **options)
    assert len(ran) == 2
    assert [row["rmse"] for row in resumed] == [row["rmse"] for row in whole]


def test_a_case_runs_again_when_anything_about_it_changes(tmp_path, ran, outside):
    def rerun(text="", **options):
        ran.clear()
        run("simulated:1", tmp_path / "out", methods=["nearest", outside("Repeat", text=text)], **options)
        return list(ran)

    assert (rerun(), rerun(), rerun("offset: 1")) == (["nearest", "repeat"], [], ["repeat"])
    assert rerun(degradation=Degradation(noise=0.1)) == ["nearest", "repeat"]
    with open(Path(outside("Repeat")).with_name("my_networks.py"), "a") as file:
        file.write("# edited\n")
    assert rerun() == ["repeat"]


def test_a_case_that_keeps_killing_the_process_is_given_up(tmp_path, ran):
    run("simulated:1", tmp_path, methods=["nearest"])
    (case,) = (tmp_path / "cases").iterdir()
    case.unlink()
    case.with_suffix(".started").write_text("...")
    first, second = run("simulated:1", tmp_path, methods=["nearest", "bilinear"])
    assert (first["status"], "died 3 times" in first["reason"], second["status"]) == ("failed", True, "ok")


def test_failures_reach_the_report_as_text(tmp_path, outside, cli):
    methods = outside("Crashes"), outside("Repeat", name="$my_net^$")
    printed = cli("benchmark", "simulated:1", "-o", tmp_path / "out", "--methods", *methods)
    assert "crashes failed 1 pair: RuntimeError" in printed
    assert "&lt;b&gt;no&lt;/b&gt; luck" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_another_tool_joins_through_rasters(tmp_path, ran, save, cli):
    cli("benchmark", "simulated:1", "-o", tmp_path / "pairs", "--export")
    folder = tmp_path / "pairs" / "simulated-1" / "x4"
    assert sorted(path.stem for path in folder.iterdir()) == ["coarse", "guide1", "guide2", "truth"]
    truth = read_raster(folder / "truth.tif")
    results = {
        "warm": replace(truth, data=truth.data + 0.5),
        "celsius": replace(truth, data=truth.data - 272.65, unit="degC"),
        "cropped": replace(truth, data=truth.data[:, 30:], transform=truth.transform * Affine.translation(0, 30)),
        "shifted": replace(truth, transform=truth.transform * Affine.translation(0.5, 0)),
        "coarse": read_raster(folder / "coarse.tif"),
    }
    for name, raster in results.items():
        save(raster, tmp_path / name / "simulated-1" / "x4.tif", SECONDS="12.5")
    given = [f"{name}={tmp_path / name}" for name in results]
    cli("benchmark", "simulated:1", "-o", tmp_path / "out", "--methods", "nearest", "--rasters", *given, folder.parent)
    _, warm, celsius, cropped, shifted, coarse, absent = read_results(tmp_path / "out" / "results.csv")
    assert [warm["rmse"], celsius["rmse"], warm["seconds"]] == pytest.approx([0.5, 0.5, 12.5], abs=1e-3)
    assert cropped["filled"] == 0.75
    assert all(row["status"] == "failed" and "does not lie on" in row["reason"] for row in (shifted, coarse))
    assert absent["status"] == "skipped"
    with pytest.warns(SharpnetWarning, match="too small"):
        assert export_pairs("simulated:1", tmp_path / "more", factors=[4, 40]) == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--methods", "atkp"], "Did you mean 'atpk'"),
        (["--factors", "four"], "no number"),
        (["--factors", "1"], "Give over 1"),
        (["--factors", "40"], "No scene makes a pair"),
        (["--rasters", "dms=nowhere"], "not a folder"),
        (["--methods", "nearest", "--rasters", "nearest=."], "both called"),
        (["--width", "0.5"], "a box has none"),
        (["--device", "gpu"], "cannot be used"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, cli, words, message):
    with pytest.raises(SharpnetError, match=message):
        cli("benchmark", "simulated:1", "-o", tmp_path / "out", *words)
    assert not any(tmp_path.iterdir())


def test_ranking_without_a_truth(tmp_path, save, cli, outside):
    pair = make_pair(find_sources("simulated:1")[0], 2)
    files = save(pair.coarse, tmp_path / "lst.tif"), save(pair.guides[0], tmp_path / "guides.tif")
    found = json.loads(cli("rank", *files, "--methods", outside("Crashes"), "nearest", "local-ridge", "--json"))
    assert [row["method"] for row in found["ranking"]] == ["local-ridge", "nearest", "crashes"]
    blocks = pair.coarse.data.astype(float).reshape(15, 4, 20, 4)
    error = np.mean(blocks**4, (1, 3), keepdims=True) ** 0.25 - blocks
    assert found["ranking"][1]["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-4)


def test_a_small_image_is_degraded_less(tmp_path, save, cli, pair):
    printed = cli("rank", save(pair.coarse, tmp_path / "lst.tif"), "--methods", "bicubic", "tsharp")
    assert printed.startswith("Degraded by 2 ")
    assert "tsharp skipped" in printed
    assert CAVEAT in printed
