"""The season's report, with hostile names, in a real browser where there is one."""

import shutil
from datetime import date

import numpy as np
import pytest

import sharpnet
from sharpnet.io.raster.output import split_tiles, write_tiles
from sharpnet.season.report import page
from sharpnet.synthetic.season import Season
from sharpnet.tasks.zonal.polygons import read_fields

NAMES = ["</script><script>alert(1)</script>", '<img src=x onerror="alert(2)">', 'Поле {{ 7 }} & "北"']
CHECKS = [{"date": "2024-06-25", "rmse": 1.0, "bicubic_rmse": 2.0, "bias": -0.5, "coverage": 0.94}]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Twelve days, of which the second is estimated and the third has no map."""
    folder, season = tmp_path_factory.mktemp("report"), Season(date(2024, 6, 25), 12, (160, 200))
    fields, grid, maps = season.fields(5), season.land.temperature.grid, dict.fromkeys(season.days)
    for feature, name in zip(fields["features"], NAMES, strict=False):
        feature["properties"] |= {"name": name, "crop": name}
    for number, day in enumerate(season.days):
        if number != 2:
            kelvin, maps[day] = season.temperature(day), folder / f"{day}.tif"
            bands = np.concatenate(
                [kelvin.data, np.ones_like(kelvin.data), np.full_like(kelvin.data, 128 * (number == 1))]
            )
            tags = {"SHARPNET_VERSION": "1", "SHARPNET_VALUE_BANDS": "1", **kelvin.tags}
            write_tiles(split_tiles(bands), maps[day], grid, ["lst", "standard_error", "flags"], ["K", "K", None], tags)
    with pytest.warns(sharpnet.SharpnetWarning, match="coarse grid"):
        table = sharpnet.zonal([path for path in maps.values() if path], fields)
    return page.Report(NAMES[0], "", maps, grid, read_fields(fields, None), table, season.days[:1], NAMES, NAMES)


def test_names_stay_text_and_the_pictures_keep_to_their_budget(report, tmp_path, monkeypatch):
    report.write(tmp_path / "large.html", CHECKS.copy)
    monkeypatch.setattr(page, "_PAGE_BYTES", 0)
    monkeypatch.setattr(page, "_LEAST_PICTURE_BYTES", 24_000)
    report.write(tmp_path / "small.html", CHECKS.copy)
    large, small = ((tmp_path / f"{name}.html").read_text(encoding="utf-8") for name in ("large", "small"))
    assert len(small) < 24_000 * 4 / 3 + 25_000 < len(large)
    assert not any(name in large for name in NAMES[:2])


def test_the_report_works_in_a_browser_offline(report, tmp_path):
    api, browser = pytest.importorskip("playwright.sync_api"), shutil.which("chromium")
    if browser is None:
        pytest.skip("chromium is not on the PATH")
    report.write(tmp_path / "report.html", CHECKS.copy)
    with api.sync_playwright() as playwright:
        tab, problems = playwright.chromium.launch(executable_path=browser).new_page(offline=True), []
        tab.on("pageerror", lambda error: problems.append(error))
        tab.on("dialog", lambda dialog: problems.append(dialog.message))
        tab.on("request", lambda request: request.url.startswith("http") and problems.append(request.url))
        tab.goto((tmp_path / "report.html").as_uri())
        api.expect(tab.locator("#status")).to_contain_text("100% observed, with a fine image")
        assert tab.locator("#field option").all_text_contents()[:3] == NAMES

        tab.fill("#day", "1")
        api.expect(tab.locator("#status")).to_contain_text(" 0% observed")
        tab.select_option("#field", index=1)
        api.expect(tab.locator("#details")).to_have_text(f"crop: {NAMES[1]}")
        mean = report.table["mean"].reshape(5, -1)[1, 1] - 273.15
        assert float(tab.inner_text("#reading").split()[0]) == pytest.approx(mean, abs=0.06)

        tab.click("#calendar .failed")
        api.expect(tab.locator("#status")).to_contain_text("no map")
        api.expect(tab.locator("#date")).to_have_text("2024-06-27")
    assert not problems
