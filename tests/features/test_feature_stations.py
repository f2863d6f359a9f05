import numpy as np
import pytest
from rasterio.warp import transform
from relief import LOCAL, layers, surface

from sharpnet import SharpnetError, SharpnetWarning
from sharpnet.features.weather import krige

TIME = "2020-07-31T10:45Z"
CLEAN = """station,longitude,latitude,elevation,date,precipitation,air_temperature,water_vapour
Ås,9.9512,60.0215,120,2020-07-31,12.5,18.2,2.1
Berg,10.0834,60.0443,1250,2020-07-31,31,11.4,1.3
Dal,10.0421,59.9587,340,2020-07-31,0,17.1,1.9
Eng,9.9168,59.9712,610,2020-07-31,8.25,15.3,
Fjell,10.0033,60.0021,905,2020-07-31,22.75,,1.5
"""
HEADER, *ROWS = CLEAN.splitlines()
DEM, EAST, NORTH = surface(lambda east, north: 600 + east + 0.5 * north, size=21)


def weather(tmp_path, text, encoding="utf-8", names="weather", time=TIME):
    (tmp_path / "stations.csv").write_bytes(text.encode(encoding))
    return layers(DEM, names, stations=tmp_path / "stations.csv", time=time)


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "a title and blank lines": f"Stations near Oslo, July\n\n{CLEAN}\n,,,\n",
    "tabs": CLEAN.replace(",", "\t"),
    "day first": CLEAN.replace("2020-07-31", "31/07/2020"),
    "month first": CLEAN.replace("2020-07-31", "7/31/2020"),
    "a month's name": CLEAN.replace("2020-07-31", "31 Jul 2020"),
    "midnight": CLEAN.replace("2020-07-31", "31.07.2020 00:00"),
    "no dates": CLEAN.replace("2020-07-31,", "").replace("date,", ""),
    "repeated rows": CLEAN + ROWS[1] + "\n" + ROWS[0].replace("Ås", "ÅS").replace("12.5", "12.50"),
    "a station over two rows": CLEAN.replace("0,17.1,1.9", "0,,\nDal,10.0421,59.9587,,2020-07-31,,17.1,1.9"),
    "another order": "\n".join([HEADER, *reversed(ROWS)]),
    "other titles": "\n".join(["Name,Lon (°E),LAT,Altitude [m],Day,precip_mm,Temp (°C),PWV (g/cm²)", *ROWS]),
    "fills": CLEAN.replace("15.3,", "15.3,-9999").replace("22.75,,", "22.75,NA,"),
    "high fills": CLEAN.replace("15.3,", "15.3,9999").replace("22.75,,", "22.75,999.9,"),
    "a number beside the name": "\n".join([f"ID,{HEADER}", *(f"{k},{row}" for k, row in enumerate(ROWS))]),
    "a decoy column": "\n".join([f"{HEADER},wind", *(f"{row},3" for row in ROWS)]),
}


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_a_file_as_people_save_it_gives_the_clean_result(tmp_path, name, encoding):
    np.testing.assert_equal(weather(tmp_path, SAVED[name], encoding), weather(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + ROWS[0].replace("18.2", "19"), r"line 7: air_temperature is 19, but line 2 gives 18.2"),
        (CLEAN + ROWS[0].replace("9.9512", "9.5"), r"line 7: the station 'Ås' is at another place on line 2"),
        (CLEAN.replace("longitude,latitude", "latitude,longitude"), "swapped"),
        (CLEAN.replace("9.9512", "553012"), "decimal degrees"),
        (CLEAN.replace("9.9512", ""), "line 2: it has no longitude"),
        (CLEAN.replace("2020-07-31", "07/08/2020"), "day or the month"),
        (CLEAN.replace("2020-07-31", "2019-07-31"), "rows run from 2019-07-31"),
        (CLEAN.replace("340,2020-07-31", "340,"), "line 4: it has no date"),
        (CLEAN.replace("12.5", "trace"), "line 2: precipitation is 'trace'"),
        (CLEAN.replace("12.5", "-1"), "line 2: precipitation is -1"),
        (CLEAN.replace("18.2", "64.8"), "name the unit .* C, K, F"),
        (CLEAN.replace(",2.1", ",21"), "name the unit .* mm"),
        (CLEAN.replace("precipitation", "precipitation (mm/h)"), "unit .* is not known"),
        (CLEAN.replace("precipitation", "percipitation"), "Did you mean 'precipitation'"),
        ("lon,lat,wind\n10,60,3", "has no weather"),
        ("lon,lat,time (CST),temp\n10,60,2020-07-31 12:00,20", "which zone"),
        ("lon,lat,date,time,temp\n10,60,2020-07-31,noon,20", "not a time of day"),
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, text, message):
    with pytest.raises(SharpnetError, match=rf"stations\.csv.*{message}"):
        weather(tmp_path, text)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("lon,lat,rain (in),temp (°F),pwv (mm)", (10, 60, 1, 68, 20)),
        ("lon (W),lat,rain_cm,temperature_k,pwv_mm", (-10, 60, 2.54, 293.15, 20)),
        ("x,y,rain,tair,pw", (10, 60, 25.4, 293.15, 2)),
    ],
)
def test_units_are_converted(tmp_path, header, row):
    found = weather(tmp_path, table(f"{header},elevation (ft)", [(*row, 600 / 0.3048)]))
    assert [layer[10, 10] for layer in found.values()] == pytest.approx([25.4, 293.15, 2], abs=1e-3)
    np.testing.assert_allclose(found["air_temperature"], 293.15 - 0.0065 * (DEM.data[0] - 600), atol=1e-3)


def test_a_series_gives_two_weeks_of_rain_and_the_air_of_the_day(tmp_path):
    rows = [(10, 60, 600, f"2020-07-{day:02}", day, day / 2) for day in range(1, 32)]
    text = table("lon,lat,elevation,date,rain,temp", rows)
    found = weather(tmp_path, text)
    assert found["precipitation"][10, 10] == sum(range(17, 31))
    assert found["air_temperature"][10, 10] == pytest.approx(273.15 + 15.5)
    with pytest.warns(SharpnetWarning, match="1 of the stations lack precipitation"):
        np.testing.assert_equal(weather(tmp_path, text + "\n10.001,60,600,2020-07-20,3,"), found)
    with pytest.raises(SharpnetError, match="image has no date"):
        weather(tmp_path, text, time=None)


def test_hourly_readings_are_interpolated_to_the_overpass(tmp_path):
    rows = [(10, 60, 600, "31.07.2020", f"{hour}:00", hour) for hour in range(24)]
    offset = [(*row[:4], f"{row[4]}+02:00", row[5] - 2) for row in rows]
    for header, listed in (("date,time (UTC)", rows), ("date,time", offset)):
        found = weather(tmp_path, table(f"lon,lat,elevation,{header},temp", listed))
        assert found["air_temperature"][10, 10] == pytest.approx(273.15 + 10.75)
    with pytest.raises(SharpnetError, match="which zone"):
        weather(tmp_path, table("lon,lat,elevation,date,time,temp", rows))
    with pytest.raises(SharpnetError, match="no time of day"):
        weather(tmp_path, table("lon,lat,elevation,date,time,temp", offset), time="2020-07-31")


def test_regression_recovers_a_lapse_rate_and_a_gradient(tmp_path):
    east, north, height = np.random.default_rng(0).uniform((-3e4, -3e4, 0), (3e4, 3e4, 2000), (15, 3)).T
    rows = zip(*transform(LOCAL, "EPSG:4326", east, north), height, 20 - 0.008 * height + 1e-4 * east, strict=True)
    found = weather(tmp_path, table("lon,lat,elevation,temp", rows))
    np.testing.assert_allclose(found["air_temperature"], 293.15 - 0.008 * DEM.data[0] + 1e-4 * EAST, atol=2e-3)


def test_without_heights_the_air_does_not_follow_the_terrain(tmp_path):
    with pytest.warns(SharpnetWarning, match="lacks the elevation"):
        assert np.ptp(weather(tmp_path, "lon,lat,temp\n10,60,20\n10.3,60,22")["air_temperature"]) < 0.1


def test_kriging_honours_a_smooth_field_and_averages_noise():
    rng = np.random.default_rng(0)
    stations, targets = rng.uniform(0, 5e4, (60, 3)) * (1, 1, 0), rng.uniform(1e4, 4e4, (200, 3)) * (1, 1, 0)

    def field(points):
        return 20 + 8 * np.sin(points[:, 0] / 9e3) * np.cos(points[:, 1] / 12e3)

    np.testing.assert_allclose(krige(stations, field(stations), stations), field(stations), atol=1e-4)
    assert np.std(krige(stations, field(stations), targets) - field(targets)) < 0.15 * field(targets).std()
    assert np.std(krige(stations, rng.normal(size=60), targets)) < 0.6
