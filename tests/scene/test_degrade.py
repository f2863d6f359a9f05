"""Coarse means on grids that do not nest."""

import numpy as np
from affine import Affine
from stac_server import modis_view

import sharpnet
from sharpnet.scene.scene import Scene


def test_a_grazed_coarse_pixel_has_no_negative_cover_and_no_wild_mean(monkeypatch):
    found, degrade = [], Scene.degrade
    monkeypatch.setattr(Scene, "degrade", lambda *given, **named: found.append(degrade(*given, **named)) or found[-1])
    values = np.random.default_rng(0).normal(300, 2, (1, 80, 80)).astype("f4")
    fine = sharpnet.Raster(values, Affine(250, 0, 619_000, 0, -250, 5_812_000), "EPSG:32631", unit="K")
    grid = modis_view(fine)[1]
    coarse = sharpnet.Raster(values[:, : grid.height, : grid.width], grid.transform, grid.crs, unit="K")
    assert np.isfinite(sharpnet.sharpen(coarse, references=[fine]).data).any()
    assert min(cover.min() for _, cover in found) == 0
    assert max(means.abs().max() for means, _ in found) < 400
