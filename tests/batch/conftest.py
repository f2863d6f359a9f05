import pytest

from sharpnet.batch import worker


@pytest.fixture
def fits(monkeypatch):
    """The number of scenes in each fit."""
    sizes, original = [], worker.Fit

    def fit(choice, scene, *rest):
        sizes.append(len(scene.coarse))
        return original(choice, scene, *rest)

    monkeypatch.setattr(worker, "Fit", fit)
    return sizes
