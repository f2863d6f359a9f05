import json
import traceback
from contextlib import ExitStack

import numpy as np
import pytest
from affine import Affine
from file_server import serving

import sharpnet
from sharpnet import Raster, SharpnetError
from sharpnet.io.formats.assets import Asset
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster import remote
from sharpnet.io.raster.output import write_raster
from sharpnet.io.raster.source import open_plain

KELVIN = np.random.default_rng(0).uniform(290, 310, (1, 300, 300)).astype("f4")
SIGNED = "?sig=HUSH/HUSH.x"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.getbasetemp()) as address, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setattr(remote, "PAUSES", [0] * len(remote.PAUSES))
        yield address


@pytest.fixture
def url(server, tmp_path):
    write_raster(Raster(KELVIN, Affine(30, 0, 5e5, 0, -30, 5e6), "EPSG:32631", unit="K"), tmp_path / "lst.tif")
    return f"{server}/{tmp_path.name}/lst.tif"


@pytest.fixture
def answer(tmp_path):
    """Set the statuses of the next requests."""
    return lambda *statuses: (tmp_path / "lst.tif.faults").write_text(" ".join(map(str, statuses)))


def failure(call, kind):
    with pytest.raises(SharpnetError) as caught:
        call()
    assert type(caught.value) is kind
    assert "HUSH" not in "".join(traceback.format_exception(caught.value, limit=0))
    return str(caught.value)


@pytest.mark.parametrize("statuses", [[503], [429, 500, 502], [0], [200, 503], [200, 0, 504], [200, 200, 503, 503]])
def test_passing_faults_do_not_change_what_is_read(url, answer, statuses):
    answer(*statuses)
    np.testing.assert_array_equal(read_raster(url + SIGNED).data, KELVIN)
    answer(*statuses)
    assert Asset.at(url).head(2) == b"II"


@pytest.mark.parametrize(
    ("status", "query", "kind", "words"),
    [
        (503, "", remote.UnreachableError, "cannot be reached (HTTP 503)"),
        (0, "", remote.UnreachableError, "cannot be reached"),
        (404, "", remote.NotOnServerError, "is not on the server"),
        (401, "", remote.AccessRefusedError, "refused access"),
        (403, "&se=2999-01-01T00%3A00%3A00Z", remote.AccessRefusedError, "refused access"),
        (403, "&se=2020-01-01T10%3A45%3A00Z", remote.ExpiredLinkError, "expired at 2020-01-01 10:45"),
        (400, "&X-Amz-Date=20200101T100000Z&X-Amz-Expires=3600", remote.ExpiredLinkError, "at 2020-01-01 11:00"),
        (403, "&Expires=86400", remote.ExpiredLinkError, "expired at 1970-01-02 00:00"),
    ],
)
def test_a_lasting_fault_is_named_at_opening_and_in_mid_read(url, answer, status, query, kind, words):
    address = url + SIGNED + query
    with ExitStack() as stack:
        source = open_plain(address, "the image", stack)
        answer(*[status] * 200)
        assert words in failure(lambda: source.read(source.grid.window), kind)
    assert words in failure(lambda: read_raster(f"{address}&new=1"), kind)
    assert words in failure(Asset.at(address).text, kind)


def test_a_server_that_recovers_is_read_by_the_same_process(url, answer):
    answer(*[503] * 200)
    failure(lambda: read_raster(url), remote.UnreachableError)
    answer()
    np.testing.assert_array_equal(read_raster(url).data, KELVIN)


def test_a_damaged_file_is_not_blamed_on_the_server(url, tmp_path):
    (tmp_path / "lst.tif").write_text("no raster")
    assert "is not a raster" in failure(lambda: read_raster(url + SIGNED), SharpnetError)


def test_no_login_or_signature_reaches_a_result(url, tmp_path):
    address = url.replace("://", "://me:HUSH@") + SIGNED
    assert Asset.at(address).head(2) == b"II"
    result = sharpnet.sharpen(address, factor=2, method="bicubic", mask=address, out=tmp_path / "out.tif")
    assert b"HUSH" not in result.path.read_bytes()
    assert "HUSH" not in json.dumps([result.summary, result.model, sharpnet.info(address)])
    assert json.loads(result.tags["SHARPNET_INPUTS"])["coarse"] == url
