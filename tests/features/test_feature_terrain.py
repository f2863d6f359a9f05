import heapq

import numpy as np
import pytest
from relief import GRIDS, layers, surface
from scipy import ndimage

from sharpnet.features.terrain import flow, horizon

STEPS = np.array([[0.0, 10.0], [-10.0, 0.0]])
INNER = np.s_[1:-1, 1:-1]


@pytest.mark.parametrize("grid", GRIDS)
def test_a_plane_has_its_slope_and_sky_view_on_any_grid(grid):
    dem, *_ = surface(lambda east, north: 500 + 0.3 * east - 0.4 * north, grid)
    found = layers(dem, "terrain,sky_view")
    np.testing.assert_allclose(found["slope"], np.degrees(np.arctan(0.5)), atol=0.01)
    np.testing.assert_allclose(found["profile_curvature"], 0, atol=2e-3)
    np.testing.assert_allclose(found["sky_view"], (1 + np.cos(np.arctan(0.5))) / 2, atol=4e-3)


def test_a_dem_in_degrees_gives_the_slopes_of_one_in_metres():
    def hills(east, north):
        return 300 + 40 * np.sin(east / 130) * np.cos(north / 170)

    for grid in "metres", "degrees":
        dem, east, north = surface(hills, grid)
        rise = np.hypot(np.cos(east / 130) * np.cos(north / 170) / 130, np.sin(east / 130) * np.sin(north / 170) / 170)
        np.testing.assert_allclose(
            layers(dem, "slope")["slope"][INNER], np.degrees(np.arctan(40 * rise))[INNER], atol=0.05
        )

    metres = surface(hills, size=21)[0]
    resampled, direct = layers(dem, "slope", like=metres)["slope"], layers(metres, "slope")["slope"]
    assert resampled.mean() == pytest.approx(direct.mean(), rel=0.01)
    assert np.abs(resampled - direct).mean() < 0.5


def test_slopes_hold_across_a_grid_of_many_degrees():
    from affine import Affine

    from sharpnet import Raster

    longitude, latitude = np.meshgrid(np.arange(100) * 0.1, 70 - (np.arange(400) + 0.5) * 0.1)
    dem = Raster(longitude * 800, Affine(0.1, 0, 0, 0, -0.1, 70), "EPSG:4326", ("elevation",))
    expected = np.degrees(800 / (111_500 * np.cos(np.radians(latitude))))
    np.testing.assert_allclose(layers(dem, "slope")["slope"], expected, rtol=3e-3)


@pytest.mark.parametrize("grid", ["metres", "sheared"])
def test_a_cone_is_straight_and_a_bowl_curved(grid):
    cone, east, north = surface(lambda east, north: 900 - 0.6 * np.hypot(east, north), grid)
    flank, found = np.hypot(east, north)[INNER] > 120, layers(cone, "slope,profile_curvature")
    np.testing.assert_allclose(found["slope"][INNER][flank], np.degrees(np.arctan(0.6)), atol=0.15)
    np.testing.assert_allclose(found["profile_curvature"][INNER][flank], 0, atol=0.01)
    bowl = surface(lambda east, north: (east**2 + north**2) / 1000, grid)[0]
    np.testing.assert_allclose(layers(bowl, "profile_curvature")["profile_curvature"][INNER][flank], 0.2, atol=2e-3)


def test_wetness_on_a_plane_grows_with_the_distance_from_its_top():
    dem, _, north = surface(lambda east, north: 500 + 0.2 * north)
    np.testing.assert_allclose(layers(dem, "wetness")["wetness"], np.log((north.max() - north + 10) / 0.2), atol=1e-3)


def test_a_cone_sheds_half_its_radius_over_each_metre_of_contour():
    dem, east, north = surface(lambda east, north: 900 - 0.6 * np.hypot(east, north), size=121)
    radius, catchment = np.hypot(east, north), np.exp(layers(dem, "wetness")["wetness"]) * 0.6
    crossed = (1 + 0.5**0.5) / 2  # Half of the paths are diagonal, and so meet fewer cells of a ring.
    for ring in 200, 400, 550:
        assert catchment[np.abs(radius - ring) < 10].mean() == pytest.approx(crossed * ring / 2 + 5, rel=0.03)


def test_water_gathers_behind_a_wall_and_leaves_by_its_notch():
    height = np.repeat(np.arange(40, 0, -1, dtype=np.float32)[:, None], 21, 1)
    height[20], height[:20, [0, -1]], height[20, 7] = 100, 100, 30
    assert flow.accumulation(height, STEPS)[20, 7] == pytest.approx(20 * 21, abs=21)
    assert flow.accumulation(height, STEPS)[-1].sum() == height.size


def priority_flood(height):
    """The level at which each cell's water leaves the grid, by the textbook queue."""
    level = np.full(height.shape, np.nan)
    edge = np.ones(height.shape, bool)
    edge[INNER] = False
    queue = sorted((height[cell], cell) for cell in zip(*np.nonzero(edge), strict=True))
    level[edge] = height[edge]
    while queue:
        top, (row, col) = heapq.heappop(queue)
        for cell in ((row + i, col + j) for i in (-1, 0, 1) for j in (-1, 0, 1)):
            if min(cell) >= 0 and np.all(np.less(cell, height.shape)) and np.isnan(level[cell]):
                level[cell] = max(top, height[cell])
                heapq.heappush(queue, (level[cell], cell))
    return level


@pytest.mark.parametrize("whole_metres", [False, True])
def test_hollows_drain_at_the_level_of_the_filled_dem(whole_metres, monkeypatch):
    monkeypatch.setattr(flow, "_BLOCK", 16)
    height = 30 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(45, 38)), 1.2).astype(np.float32)
    height = height.round() if whole_metres else height
    receiver = flow._steepest(height, STEPS)
    flow._drain_hollows(height, receiver)
    heights, cell = np.append(height, -np.inf), np.arange(height.size)
    highest, visits = heights[cell], np.zeros(height.size + 1, int)
    while (cell < height.size).any():
        np.add.at(visits, cell, 1)
        cell = receiver[cell]
        highest = np.maximum(highest, heights[cell])
    np.testing.assert_array_equal(highest.reshape(height.shape), priority_flood(height))
    np.testing.assert_array_equal(flow.accumulation(height, STEPS).ravel(), visits[:-1])


@pytest.mark.parametrize("grid", ["metres", "degrees", "sheared"])
@pytest.mark.parametrize("azimuth", [110, 180, 235])
def test_a_wall_casts_its_shadow(grid, azimuth):
    dem, east, north = surface(lambda east, north: 100.0 * (north < -105), grid, 121)
    lit = layers(dem, "sunlit", sun_azimuth=azimuth, sun_elevation=28)["sunlit"]
    length = -100 / np.tan(np.radians(28)) * np.cos(np.radians(azimuth))
    middle = np.abs(east) < 100
    assert not lit[middle & (north > -95) & (north < length - 125)].any()
    assert lit[middle & ((north > length - 95) | (north < -125))].all()


def test_a_cone_casts_its_shadow():
    dem, east, north = surface(lambda east, north: np.maximum(200 - np.hypot(east, north), 0), size=121)
    lit = layers(dem, "sunlit", sun_azimuth=150, sun_elevation=22)["sunlit"]
    tip = 200 / np.tan(np.radians(22))
    # Between the tangents from the tip of the shadow to the base.
    assert (lit == 0).sum() * 100 == pytest.approx(200 * np.sqrt(tip**2 - 200**2), rel=0.05)
    assert np.degrees(np.arctan2(east[lit == 0].mean(), north[lit == 0].mean())) == pytest.approx(-30, abs=1)


def test_a_plane_does_not_shade_itself():
    dem, *_ = surface(lambda east, north: 500 + 0.9 * east)
    assert layers(dem, "sunlit", sun_azimuth=171, sun_elevation=12)["sunlit"].all()


def test_a_valley_sees_the_sky_between_its_sides(monkeypatch):
    height = np.abs(np.arange(-30, 31, dtype=np.float32))[None].repeat(61, 0) * 8
    whole = horizon.sky_view(height, STEPS)
    assert whole[30, 30] == pytest.approx(np.cos(np.arctan(0.8)), abs=5e-3)
    monkeypatch.setattr(horizon, "_BLOCK", 25)
    np.testing.assert_allclose(horizon.sky_view(height, STEPS), whole, atol=1e-6)


def test_water_crosses_gaps_and_slopes_hold_beside_them():
    dem, *_ = surface(lambda east, north: 500 + 0.2 * north)
    clear = layers(dem, "terrain")
    dem.data[:, 20:22], dem.data[:, 40:45, 10:17] = np.nan, np.nan
    found, kept = layers(dem, "terrain"), np.isfinite(dem.data[0])
    assert all(np.array_equal(np.isfinite(layer), kept) for layer in found.values())
    np.testing.assert_allclose(found["slope"][kept], clear["slope"][kept], atol=1e-3)
    assert np.exp(found["wetness"][-1]).sum() == pytest.approx(np.exp(clear["wetness"][-1]).sum(), rel=0.01)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (12, 12)])
def test_tiny_and_level_dems_give_finite_values(shape):
    dem = surface(lambda east, north: 0 * east + 7)[0]
    dem.data = dem.data[:, : shape[0], : shape[1]]
    assert all(np.isfinite(layer).all() for layer in layers(dem, "qi", time="2020-06-01T09:00Z").values())
