from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from relief import layers, surface

from sharpnet import SharpnetError, SharpnetWarning
from sharpnet.features.geolocation import axes
from sharpnet.features.terrain.clear_sky import SOLAR_CONSTANT, iqbal_c, ozone_column
from sharpnet.features.terrain.sun import Sun

TIME = datetime(2020, 7, 31, 10, 45, tzinfo=UTC)


@pytest.fixture(scope="module")
def pvlib():
    return pytest.importorskip("pvlib")


def reference(pvlib, moment, longitude=10, latitude=60):
    found = pvlib.solarposition.spa_python([moment], latitude, longitude).iloc[0]
    return found["azimuth"], found["elevation"]


def angle_between(direction, azimuth, elevation):
    azimuth, elevation = np.radians([azimuth, elevation])
    other = np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)
    return np.degrees(np.linalg.norm(direction - other))


def test_the_sun_is_where_pvlib_puts_it(pvlib):
    rng = np.random.default_rng(0)
    for _ in range(25):
        moment = datetime(1980, 1, 1, tzinfo=UTC) + timedelta(seconds=int(rng.uniform(0, 60 * 365 * 86400)))
        place, sun = (rng.uniform(-180, 180), rng.uniform(-85, 85)), Sun.at(moment)
        now, before = reference(pvlib, moment, *place), reference(pvlib, moment - timedelta(minutes=150), *place)
        assert angle_between(sun.direction(axes(*place)), *now) < 0.015
        assert angle_between(sun.direction(axes(*place), 150), *before) < 0.06
        assert angle_between(Sun.seen(*now, *place, None).direction(axes(*place), 150), *before) < 0.06
        assert sun.strength == pytest.approx(pvlib.solarposition.nrel_earthsun_distance([moment]).iloc[0] ** -2, 1e-3)


def test_iqbal_c_is_close_to_the_model_of_bird_on_which_it_rests(pvlib):
    zenith = np.array([0.0, 30, 50, 65, 75])
    mass = pvlib.atmosphere.get_relative_airmass(zenith, "kasten1966")
    bird = pvlib.clearsky.bird(zenith, mass, 0.15 * 0.76**-1.3, 0.15, 2.0, 0.3, 101325, 1.0, 0.84)
    direct, diffuse = iqbal_c(np.cos(np.radians(zenith)), 1.0, 2.0, 0.15, 0.3)
    np.testing.assert_allclose(direct / 0.9751, bird["dni"] / 0.9662, rtol=0.01)
    np.testing.assert_allclose(diffuse, bird["dhi"], rtol=0.01)


def test_sunlight_fades_steadily_to_the_horizon():
    direct, diffuse = iqbal_c(np.linspace(1, -0.1, 500), 1.0, 1.5, 0.1, 0.3)
    assert (np.diff(direct) <= 0).all()
    assert (diffuse >= 0).all()
    assert direct[-1] == diffuse[-1] == 0
    assert 0.27 < ozone_column(10, 45, date(2020, 10, 20)) < ozone_column(10, 45, date(2020, 4, 20)) < 0.4


@pytest.mark.parametrize("grid", ["metres", "degrees", "polar"])
def test_each_period_on_a_plane(pvlib, grid):
    dem, *_ = surface(lambda east, north: 1500 + 0.3 * east + 0.3 * north, grid, 31)
    found, tilt = layers(dem, "radiation,illumination", time=TIME), np.degrees(np.arctan(np.hypot(0.3, 0.3)))

    def expected(minutes):
        azimuth, elevation = reference(pvlib, TIME - timedelta(minutes=minutes))
        cosine = pvlib.irradiance.aoi_projection(tilt, 225, 90 - elevation, azimuth)
        air = np.exp(-dem.data[0] / 8446), 1.5, 0.1, ozone_column(10, 60, TIME.date())
        direct, diffuse = iqbal_c(np.sin(np.radians(elevation)), *air)
        total = direct * max(cosine, 0) + diffuse * (1 + np.cos(np.radians(tilt))) / 2
        return SOLAR_CONSTANT * Sun.at(TIME).strength * total, cosine

    np.testing.assert_allclose(found["illumination"], expected(0)[1], atol=1e-3)
    periods = {"5min_1": [2.5], "5min_6": [27.5], "15min_1": [32.5, 37.5, 42.5], "15min_8": [137.5, 142.5, 147.5]}
    for name, minutes in periods.items():
        np.testing.assert_allclose(found[f"radiation_{name}"], np.mean([expected(m)[0] for m in minutes], 0), rtol=4e-3)


def test_a_shadow_leaves_only_diffuse_light():
    dem, _, north = surface(lambda east, north: 100.0 * (north < -105))
    found = layers(dem, "direct_radiation,diffuse_radiation,radiation_5min_1", time="2020-10-20T11:05Z")
    shade, sun = (north > -80) & (north < 100), north > 250
    assert found["direct_radiation"][shade][10:50].max() == 0 < found["direct_radiation"][sun].min()
    np.testing.assert_allclose(found["radiation_5min_1"][30, 5:-5], found["diffuse_radiation"][30, 5:-5], rtol=0.01)
    assert found["diffuse_radiation"][38, 30] < 0.8 * found["diffuse_radiation"][0, 30]


def test_tags_times_and_angles_agree(pvlib):
    dem = surface(lambda east, north: 300 + 40 * np.sin(east / 130) * np.cos(north / 170), size=21)[0]
    azimuth, elevation = reference(pvlib, TIME)
    angles = {"SUN_AZIMUTH": str(azimuth), "SUN_ELEVATION": str(elevation), "DATE_ACQUIRED": "2020-07-31"}
    other = {"ACQUISITION_TIME": "2020-01-01T12:00:00Z"}
    expected = layers(dem, "radiation_15min_8", time=TIME)["radiation_15min_8"]
    for tags, options in (
        ({"DATE_ACQUIRED": "2020-07-31", "SCENE_CENTER_TIME": "10:45:00.0Z"}, {}),
        (angles, {}),
        (other, {"time": "31 July 2020 12:45+02:00"}),
        (other, {"time": "2020-07-31", "sun_azimuth": azimuth, "sun_elevation": elevation}),
    ):
        found = layers(replace(dem, tags=tags), "radiation_15min_8", **options)
        np.testing.assert_allclose(found["radiation_15min_8"], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a DEM .* time"),
        ({"time": "2020-07-31"}, "needs a DEM .* time"),
        ({"time": "2020-07-31 10:45"}, "UTC or local"),
        ({"time": "03/04/2020 10:45Z"}, "day or the month"),
        ({"time": 2020}, "not a date"),
        ({"sun_azimuth": 150}, "both"),
        ({"sun_azimuth": 150, "sun_elevation": 120}, "above the horizon"),
        ({"sun_azimuth": 0, "sun_elevation": 50}, "never has"),
        ({"aerosol_depth": -1}, "optical depth"),
    ],
)
def test_an_unclear_sun_is_refused(options, message):
    with pytest.raises(SharpnetError, match=message):
        layers(surface(np.add, size=5)[0], "direct_radiation", **options)


def test_at_night_the_group_is_empty():
    with pytest.warns(SharpnetWarning, match="above the horizon"):
        assert list(layers(surface(np.add, size=5)[0], "slope,radiation", time="2020-01-10T01:00Z")) == ["slope"]
