"""Coarse means of fine layers."""

import numpy as np
import pytest
import torch
from affine import Affine
from scipy.ndimage import gaussian_filter
from stac_server import modis_view

import sharpnet
from sharpnet.footprint import Footprint
from sharpnet.ops.windows import crop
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


@pytest.mark.parametrize(("ratio", "tolerance"), [(10, 1e-5), (50, 0.01)])
def test_blurred_means_are_close_to_scipys_even_where_the_blur_is_too_slight_to_apply(ratio, tolerance):
    image = np.pad(gaussian_filter(np.random.default_rng(0).standard_normal((190, 190)), 2), 5)
    fine, count = torch.tensor(image[None, None]), 200 // ratio
    scene = Scene.blank(Footprint.nested((count, count), ratio), fine)
    found = scene.degrade(lambda tile: (crop(fine, tile.window), None), blur=0.7)[0][0, 0]
    expected = gaussian_filter(image, 0.7, truncate=3).reshape(count, ratio, count, ratio).mean((1, 3))
    np.testing.assert_allclose(found, expected, atol=tolerance * image.std())
