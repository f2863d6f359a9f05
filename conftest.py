"""The STAC server that both the tests and the docstrings' examples use."""

import pytest

_SEARCHING = ("sharpnet.stac.fetch.fetch", "sharpnet.season.run.series")


@pytest.fixture(scope="session")
def catalog(tmp_path_factory):
    """A simulated season behind a STAC API on loopback."""
    from stac_server import serve_season

    with serve_season(tmp_path_factory.mktemp("catalog")) as served:
        yield served


@pytest.fixture(autouse=True)
def default_catalog_on_loopback(request, monkeypatch):
    """Send the examples that search the default catalog to the simulated one."""
    if request.node.name in _SEARCHING:
        from sharpnet.stac.catalogs import load_catalog

        url = request.getfixturevalue("catalog").url
        monkeypatch.setattr("sharpnet.stac.fetch.load_catalog", lambda _: load_catalog(url))
