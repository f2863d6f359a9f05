from dataclasses import replace

import numpy as np
import pytest
import torch
from affine import Affine
from rasterio.crs import CRS
from rasterio.warp import Resampling, reproject
from scenes import SINUSOIDAL, block_mean, observe, world
from scipy import ndimage

from sharpnet.footprint import PSF, Footprint, mapping
from sharpnet.grid import Grid, Window
from sharpnet.ops.windows import crop_extended

UTM = CRS.from_epsg(32631)
FINE = Grid(40, 52, Affine(30, 0, 420_000, 0, -30, 4_620_000), UTM)
COARSE = {
    "nested": Grid(10, 13, FINE.transform * Affine.scale(4), UTM),
    "offset": Grid(12, 15, FINE.transform * Affine.translation(-3, -1) * Affine.scale(4), UTM),
    "fractional": Grid(10, 12, FINE.transform * Affine.translation(-0.4, 0.7) * Affine.scale(4.5, 3.3), UTM),
    "rotated": Grid(16, 18, FINE.transform * Affine.translation(6, -14) * Affine.rotation(25) * Affine.scale(4), UTM),
}


def noise(shape, device="cpu", seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=(1, 1, *shape)), device=device)


@pytest.mark.parametrize("psf", [PSF(), PSF(0.5), PSF(1.0, "lanczos")])
@pytest.mark.parametrize("kind", COARSE)
def test_the_adjoint_passes_the_dot_product_test(device, kind, psf):
    footprint = Footprint.between(COARSE[kind], FINE, psf=psf)
    fine, coarse = noise(FINE.shape, device), noise(COARSE[kind].shape, device, 1)
    forward, back = (footprint.degrade(fine)[0] * coarse).sum(), (fine * footprint.adjoint(coarse)).sum()
    assert float(forward) == pytest.approx(float(back), rel=1e-9)


def test_nesting_is_found_within_a_tolerance():
    almost = replace(COARSE["offset"], transform=COARSE["offset"].transform * Affine.scale(1 + 1e-9))
    assert [Footprint.between(grid, FINE).aligned for grid in (almost, *COARSE.values())] == [1, 1, 1, 0, 0]


def test_temperature_averages_as_its_fourth_power(device):
    fine = 300 + 10 * noise(FINE.shape, device)
    found, cover = Footprint.between(COARSE["nested"], FINE, "t4").degrade(fine)
    np.testing.assert_allclose(found.cpu(), block_mean(fine.cpu(), 4), rtol=1e-12)
    assert (cover == 1).all()


def test_the_psf_blurs_before_the_box(device):
    fine = noise(FINE.shape, device)
    expected = block_mean(ndimage.gaussian_filter(fine[0, 0].cpu().numpy(), 0.5 * 4), 4, 1)
    found = Footprint.between(COARSE["nested"], FINE, psf=PSF(0.5)).degrade(fine)[0][0, 0].cpu()
    np.testing.assert_allclose(found[2:-2, 2:-2], expected[2:-2, 2:-2], atol=1e-9)


def test_fractional_overlaps_are_exact(device):
    def weights(cells, size, start, pixels):
        edges = start + size * np.arange(cells + 1)[:, None]
        return np.clip(np.minimum(edges[1:], np.arange(pixels) + 1) - np.maximum(edges[:-1], np.arange(pixels)), 0, 1)

    fine, rows, cols = noise(FINE.shape, device), weights(10, 3.3, 0.7, 40), weights(12, 4.5, -0.4, 52)
    area = np.outer(rows.sum(1), cols.sum(1))
    found, cover = Footprint.between(COARSE["fractional"], FINE).degrade(fine)
    np.testing.assert_allclose(found[0, 0].cpu(), rows @ fine[0, 0].cpu().numpy() @ cols.T / area, atol=1e-5)
    np.testing.assert_allclose(cover[0, 0].cpu(), area / (3.3 * 4.5), atol=0.011)


@pytest.mark.parametrize(
    ("crs", "size"), [(SINUSOIDAL, 100.0), ("+proj=sinu +lon_0=-170 +R=6371007.181", 70.0), ("EPSG:4326", 0.002)]
)
def test_other_projections_match_point_sampling(device, crs, size):
    fine = world().temperature
    expected = observe(fine, size, crs, samples=48)
    found, cover = Footprint.between(expected.grid, fine.grid, "t4").degrade(
        torch.tensor(fine.data, device=device)[None]
    )
    full = np.isfinite(expected.data) & (cover[0].cpu().numpy() == 1)
    assert full.sum() > 0.95 * np.isfinite(expected.data).sum() > 50
    gaps = np.abs(found[0].cpu().numpy() - expected.data)[full]
    assert np.quantile(gaps, 0.95) < 0.025
    assert gaps.max() < 0.15  # At the edge, either side may lack a hundredth of a pixel.


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("channels", [1, 8])
def test_listing_the_pixels_on_borders_changes_no_share(monkeypatch, channels, gradients):
    coarse = Grid(3, 3, FINE.transform * Affine.translation(9, -14) * Affine.rotation(25) * Affine.scale(21.3), UTM)
    fine = torch.cat([noise(FINE.shape, seed=seed) for seed in range(channels)], 1)
    fine, found = fine.contiguous(memory_format=torch.channels_last).requires_grad_(gradients), []
    for share in (0, 1):
        monkeypatch.setattr(mapping, "_FEW_CROSSING", share)
        view = Footprint.between(coarse, FINE).view(FINE.window, fine)
        found.append((view.gather(fine), view.spread(noise(view.cells.shape).requires_grad_(gradients))))
    torch.testing.assert_close(*found)


def test_wide_pixels_with_a_shift_for_each_sample_cover_every_fine_pixel_whole():
    shift = torch.tensor([[0.01, 0.02], [-0.03, 0.04]], dtype=torch.float64)
    view = replace(Footprint.nested((2, 2), 20), shift=shift).view(Window(0, 0, 40, 40), shift)
    np.testing.assert_allclose(view.spread(shift.new_ones(2, 1, *view.cells.shape)), 1)


def test_gaps_are_left_out_whatever_they_hold():
    fine, valid = noise(FINE.shape), noise(FINE.shape, seed=1) > -0.5
    found, cover = Footprint.between(COARSE["nested"], FINE).degrade(fine.masked_fill(~valid, torch.nan), valid)
    np.testing.assert_allclose(cover, block_mean(valid, 4, 1))
    np.testing.assert_allclose(found * cover, block_mean(fine * valid, 4, 1), atol=1e-12)


def test_a_shift_moves_the_pixels_and_has_a_gradient():
    ramp = torch.arange(52.0).double().expand(1, 1, 40, 52)
    shift = torch.tensor([0.0, 0.3], dtype=torch.float64, requires_grad=True)
    found = replace(Footprint.between(COARSE["nested"], FINE), shift=shift).degrade(ramp)[0][0, 0, 5, 6]
    assert float(found.detach()) == pytest.approx(6 * 4 + 1.5 + 0.3 * 4)
    assert float(torch.autograd.grad(found, shift)[0][1]) == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(("kind", "tolerance"), [("offset", 1e-6), ("fractional", 0.06)])
def test_interpolation_matches_gdal(kind, tolerance):
    grid, expected = COARSE[kind], np.zeros(FINE.shape)
    coarse = noise(grid.shape)
    places = {"src_transform": grid.transform, "dst_transform": FINE.transform, "src_crs": UTM, "dst_crs": UTM}
    reproject(coarse[0, 0].numpy(), expected, resampling=Resampling.cubic, **places)
    view = Footprint.between(grid, FINE).view(FINE.window, coarse, margin=4)
    found = view.cubic(crop_extended(coarse, view.cells))[0, 0]
    np.testing.assert_allclose(found[8:26, 8:-8], expected[8:26, 8:-8], atol=tolerance)


def test_the_metric_holds_the_shear_of_a_sinusoidal_grid():
    fine = world().temperature
    metric = Footprint.between(observe(fine, 300.0, SINUSOIDAL, samples=2).grid, fine.grid).metric
    shear = np.radians(45 + 2.05) * np.sin(np.radians(41.72))
    np.testing.assert_allclose(metric, [[-shear, 1], [-1, 0]], atol=0.01)
