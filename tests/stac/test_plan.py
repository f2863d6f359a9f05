"""Choosing among items, and the grids of a site."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
import shapely

from sharpnet import SharpnetWarning
from sharpnet.grid import LONLAT
from sharpnet.stac.catalogs import load_catalog
from sharpnet.stac.items import Item, share_covered
from sharpnet.stac.plan import make_plan
from sharpnet.stac.search import Searcher
from sharpnet.stac.site import Site, Span
from sharpnet.utils.times import Acquisition

SUMMER = Span(date(2024, 5, 1), date(2024, 8, 31))
EVERY_16_DAYS = [date(2018, 1, 3) + timedelta(16 * number) for number in range(180)]


class Listed:
    """A searcher that finds each named source on its listed days."""

    night = False

    def __init__(self, resolution=30, cloud=0, **days):
        self.clock = {}
        self.site, self.cloud, self.days = Site.around((2, 41, 2.1, 41.1), resolution), cloud, days

    def find(self, source, span):
        days = [day for day in self.days.get(source.name.replace("-", "_"), ()) if day in span]
        properties = {"eo:cloud_cover": self.cloud}
        clock = self.clock.get(source.name, "T10:00Z")
        return [Item(source, str(day), Acquisition.parse(f"{day}{clock}"), {}, properties, {}, None) for day in days]


def plan_of(searcher):
    return make_plan(load_catalog("planetary-computer"), searcher, SUMMER, None, None)


def test_missing_months_are_filled_only_from_a_sensor_of_the_same_hour():
    terra = [day for day in SUMMER if day.month != 6]
    plan = plan_of(Listed(terra=terra, sentinel_3=[*SUMMER][::2], aqua=terra[1:], landsat=EVERY_16_DAYS))
    sources = {(each.day.month == 6, each.source.name) for each in plan.of("coarse")}
    assert sources == {(False, "terra"), (True, "sentinel-3")}
    with pytest.warns(SharpnetWarning, match="terra from 2024-06-01 to 2024-06-30"):
        plan_of(Listed(terra=terra, aqua=terra, landsat=EVERY_16_DAYS))


def test_a_sensor_that_has_ended_gives_way():
    assert plan_of(Listed(terra=[*SUMMER][:20], sentinel_3=[*SUMMER], landsat=EVERY_16_DAYS)).sensor == "sentinel-3"


@pytest.mark.parametrize(("cloud", "years"), [(0, {2024}), (60, {2023, 2024, 2025})])
def test_a_season_with_few_clear_references_takes_other_years(cloud, years):
    days = [each.day for each in plan_of(Listed(cloud=cloud, terra=[*SUMMER], landsat=EVERY_16_DAYS)).of("references")]
    assert {day.year for day in days} == years
    assert all(3 <= day.month <= 10 for day in days)


@pytest.mark.parametrize(("resolution", "source"), [(30, "landsat"), (10, "sentinel-2")])
def test_the_resolution_chooses_the_guides(resolution, source):
    searcher = Listed(resolution, terra=[*SUMMER], landsat=EVERY_16_DAYS, sentinel_2=[*SUMMER][::5])
    assert {each.source.name for each in plan_of(searcher).of("guides")} == {source}


def test_a_clear_scene_that_only_grazes_the_site_is_not_the_weeks_guide():
    searcher = Listed(cloud=20, terra=[*SUMMER], landsat=[date(2024, 6, 5), date(2024, 6, 6)])
    find = searcher.find
    footprint = {"geometry": shapely.geometry.mapping(shapely.Polygon([(0, 40), (2.01, 40), (2.01, 42), (0, 42)]))}
    grazing = {"properties": {}, "cover": share_covered(footprint, [(2, 41, 2.1, 41.1)])}
    searcher.find = lambda *given: [replace(i, **grazing) if i.id == "2024-06-05" else i for i in find(*given)]
    assert (grazing["cover"], [each.day.day for each in plan_of(searcher).of("guides")]) == (0.1, [6])


def test_a_reference_just_before_midnight_brings_the_next_days_coarse_image():
    searcher = Listed(terra=[*SUMMER], landsat=[date(2024, 6, 5)])
    searcher.clock = {"landsat": "T23:50Z", "terra": ""}
    plan = make_plan(load_catalog("planetary-computer"), searcher, SUMMER, None, None, every_day=False)
    assert [each.day.day for each in plan.of("coarse")] == [5, 6]


@pytest.mark.parametrize("role", ["references", "guides"])
def test_landsat_7_serves_only_until_landsat_8(role):
    source, assets = load_catalog("planetary-computer")[role][0], ("lwir", "qa_pixel", "red", "nir08")
    feature = {"assets": {key: {"href": "a.tif"} for key in assets}, "properties": {"datetime": "2013-06-01"}}
    scenes = [("LT05", 2009), ("LE07", 2013), ("LE07", 2014), ("LE07", 2023), ("LC08", 2023)]
    taken = [Item.of(feature | {"id": f"{name}_L2SP_197024_{year}0601_02_T1"}, source) for name, year in scenes]
    assert [item is not None for item in taken] == [True, True, False, False, True]


@pytest.mark.parametrize("box", [(2, 41, 2.01, 41.01), (146, -34.5, 146.3, -34.2), (179.95, -16.9, -179.95, -16.8)])
def test_a_site_lies_on_landsats_pixels_and_is_wide_enough_to_fit(box):
    site = Site.around(box, 30)
    northing = site.grid.transform.f - 10_000_000 * (box[1] < 0)
    assert (site.grid.transform.c % 30, northing % 30, site.reference_grid) == (15, 15, site.grid)
    assert 20_000 <= 30 * min(site.grid.shape) <= 30 * max(site.grid.shape) < 42_000
    rows, cols = site.grid.crop(site.inner).locate(box[::2], box[1::2], LONLAT)
    assert (site.inner.shape >= np.array([rows, cols]).T).all()
    assert min(*rows, *cols) >= 0
    assert len(Searcher(site)._boxes(0)) == 1 + (box[0] > box[2])
