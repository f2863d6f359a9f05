import numpy as np
import pytest
from modis_files import write_netcdf

import sharpnet


def dates(tmp_path, zone):
    variables = {
        "time": (("time",), np.array([10.0, 20.0]), {"units": f"hours since 2020-06-01 00:00{zone}"}),
        "lat": (("lat",), np.array([41.1, 41.0]), {"units": "degrees_north"}),
        "lon": (("lon",), np.array([2.0, 2.1]), {"units": "degrees_east"}),
        "lst": (("time", "lat", "lon"), np.full((2, 2, 2), 300.0), {"units": "K"}),
    }
    write_netcdf(tmp_path / "a.nc", variables)
    return sharpnet.convert(tmp_path / "a.nc", date="2020-06-01T1").tags["ACQUISITION_TIME"]


@pytest.mark.parametrize(
    ("zone", "hour"),
    [("", 10), (":00Z", 10), (":0.0", 10), (":00 0:00", 10), (":00 -6:00", 16), (" MST", 17), ("+02", 18)],
)
def test_the_zone_of_a_time_axis_is_honoured(tmp_path, zone, hour):
    assert dates(tmp_path, zone) == f"2020-06-01T{hour}:00:00Z"


def test_an_ambiguous_zone_is_refused(tmp_path):
    with pytest.raises(sharpnet.SharpnetError, match="unknown or ambiguous"):
        dates(tmp_path, " CST")
