"""The fusion methods against their formulas, written out again with numpy, scipy and PyWavelets."""

from dataclasses import replace

import numpy as np
import pytest
import pywt
import torch
from affine import Affine
from locations import REAL_DATA, needs_real_data
from scenes import block_mean, rmse, world
from scipy import ndimage

import sharpnet
from sharpnet import SharpnetError
from sharpnet.config import catalog
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.methods import ATWT, HPF, MDMR, PBIM, PCA, SFIM, Bicubic, Bilinear, GramSchmidt
from sharpnet.ops.wavelets import (
    DirectionalFilter,
    a_trous_taps,
    approximation_reach,
    box_taps,
    directional_response,
    replace_approximation,
)

NAMES = ("pca", "gram-schmidt", "atwt", "mdmr", "sfim", "pbim", "dwt", "hpf")
GUIDES = ("green", "nir")
SCENES = REAL_DATA / "scenes" / "val"


def tensor(array):
    return torch.as_tensor(np.array(array, dtype=float)).reshape(1, -1, *np.shape(array)[-2:])


def albedo_scene(factor):
    """The coarse albedo, green and NIR, and the fine albedo that least squares makes of those."""
    blue, green, red, nir, swir1, swir2 = world((60, 80)).guides.data.astype(float)
    truth = 0.356 * blue + 0.13 * red + 0.373 * nir + 0.085 * swir1 + 0.072 * swir2
    design = np.stack([green, nir, np.ones_like(nir)])
    coarse = block_mean(truth, factor, 1)
    weights = np.linalg.lstsq(block_mean(design, factor, 1).reshape(3, -1).T, coarse.ravel(), rcond=None)[0]
    return coarse, design[:2], np.tensordot(weights, design, 1)


def radiance_scene():
    """Two unlike coarse bands, and one guide that runs against both."""
    land = world()
    heat, nir = land.temperature.data[0].astype(float), land.guides.data[3].astype(float)
    return block_mean(np.stack([heat / 30, heat / 20 - 4 * nir]), 4, 1), nir - heat / 100


def run(method, coarse, guides):
    return method(tensor(coarse), tensor(guides))[0].numpy()


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_the_decimated_transform_matches_pywavelets(levels):
    image, smooth = np.random.default_rng(0).normal(size=(2, 160, 192))
    step, inside = 2**levels, np.s_[(reach := approximation_reach(levels)) : -reach, reach:-reach]
    coefficients = pywt.wavedec2(image, "bior4.4", mode="periodization", level=levels)
    expected = pywt.waverec2([smooth[::step, ::step] * step, *coefficients[1:]], "bior4.4", mode="periodization")
    found = replace_approximation(tensor(image), tensor(smooth), levels)[0, 0].numpy()
    np.testing.assert_allclose(found[inside], expected[inside], atol=1e-9)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_the_a_trous_transform_matches_pywavelets(levels):
    image, spline = np.random.default_rng(0).normal(size=(64, 72)), [0, 1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16]
    expected = pywt.swt2(image, pywt.Wavelet("b3", [spline] * 4), levels, trim_approx=True)[0]
    taps = a_trous_taps(levels)
    np.testing.assert_allclose(ndimage.convolve(image, taps.T @ taps, mode="wrap"), expected, atol=1e-12)


@pytest.mark.parametrize(("directions", "length", "width", "period"), [(8, 5, 0.6, 2), (4, 3, 0.8, 5), (3, 0.5, 2, 4)])
def test_the_directional_kernel_matches_filtering_by_fourier_transform(directions, length, width, period):
    image = np.random.default_rng(0).normal(size=(96, 96))
    frequency = np.fft.fftfreq(96) * period
    response = directional_response(frequency[:, None], frequency, directions, length, width)
    kernel = DirectionalFilter(directions, length, width, period)
    inside = np.s_[kernel.radius : -kernel.radius, kernel.radius : -kernel.radius]
    expected = np.fft.ifft2(np.fft.fft2(image) * response).real
    np.testing.assert_allclose(kernel(tensor(image))[0, 0].numpy()[inside], expected[inside], atol=1e-3)


def test_a_box_of_any_width_is_centred():
    np.testing.assert_allclose(box_taps(3)[0] * 3, [1, 1, 1])
    np.testing.assert_allclose(box_taps(4)[0] * 4, [0.5, 1, 1, 1, 0.5])
    np.testing.assert_allclose(box_taps(4.5)[0] * 4.5, [0.75, 1, 1, 1, 0.75])


def matched(band, component):
    sign = np.sign(np.corrcoef(band.ravel(), component.ravel())[0, 1])
    return sign * (band - band.mean()) * component.std() / band.std() + component.mean()


def test_pca_replaces_the_first_component_and_transforms_back():
    coarse, guide = radiance_scene()
    axes = np.linalg.svd(np.cov(coarse.reshape(2, -1)))[0]
    components = np.tensordot(axes.T, run(Bicubic(), coarse, guide), 1)
    components[0] = matched(guide, components[0])
    np.testing.assert_allclose(run(PCA(), coarse, guide), np.tensordot(axes, components, 1), atol=1e-7)


def test_gram_schmidt_replaces_the_first_orthogonal_vector():
    coarse, guide = radiance_scene()
    vectors = np.stack([coarse.mean(0), *coarse]).reshape(3, -1)
    triangle = np.linalg.qr((vectors - vectors.mean(1, keepdims=True)).T)[1]
    smooth = run(Bicubic(), coarse, guide)
    change = matched(guide, smooth.mean(0)) - smooth.mean(0)
    expected = smooth + (triangle[0, 1:] / triangle[0, 0])[:, None, None] * change
    np.testing.assert_allclose(run(GramSchmidt(), coarse, guide), expected, atol=1e-7)


def test_pca_and_gram_schmidt_coincide_on_one_band_only():
    coarse, guide = radiance_scene()
    np.testing.assert_allclose(run(PCA(), coarse[0], guide), run(GramSchmidt(), coarse[0], guide), atol=1e-9)
    assert rmse(run(PCA(), coarse, guide), run(GramSchmidt(), coarse, guide)) > 1e-3


def test_a_gap_in_one_band_leaves_no_mark_on_another():
    coarse, guide = radiance_scene()
    twins = np.stack([coarse[0], 2 * coarse[0]])
    whole = run(GramSchmidt(), twins, guide)
    twins[1, 3:9, 4:12] = np.nan
    holed = run(GramSchmidt(), twins, guide)
    np.testing.assert_allclose(holed[0], whole[0], atol=1e-7)
    assert np.isnan(holed[1]).sum() == 6 * 8 * 16


def test_atwt_adds_the_wavelet_planes():
    coarse, guide = radiance_scene()
    smooth = run(Bicubic(), coarse[0], guide)[0]
    band = approximation = matched(guide, smooth)
    for spline in ([1, 4, 6, 4, 1], [1, 0, 4, 0, 6, 0, 4, 0, 1]):
        approximation = ndimage.convolve(approximation, np.outer(spline, spline) / 256)
    expected = smooth + band - approximation
    np.testing.assert_allclose(run(ATWT(), coarse[0], guide)[0, 6:-6, 6:-6], expected[6:-6, 6:-6], atol=1e-7)


def test_mdmr_joins_the_coarse_background_and_the_fine_detail():
    coarse, guide = radiance_scene()
    smooth = run(Bicubic(), coarse[0], guide)[0]
    u, v = 2 * np.fft.fftfreq(64)[:, None], 2 * np.fft.fftfreq(80)
    background, band, detail = np.fft.fft2(smooth), np.fft.fft2(matched(guide, smooth)), 0
    for angle in np.arange(8) * np.pi / 8:
        first = np.exp(-(u**2) * (np.cos(angle) ** 2 / 25 + np.sin(angle) ** 2 / 0.36))
        second = np.exp(-(v**2) * (np.cos(angle) ** 2 / 0.36 + np.sin(angle) ** 2 / 25))
        passed = first * second - (25 - 0.36) * np.sin(2 * angle) / (25 * 0.36) * u * first * v * second
        background, band, detail = background * passed, band * passed, detail + band * (1 - passed)
    expected = np.fft.ifft2(background + detail).real
    np.testing.assert_allclose(run(MDMR(), coarse[0], guide)[0, 9:-9, 9:-9], expected[9:-9, 9:-9], atol=1e-4)


def test_the_sharpening_band_is_the_best_correlated_and_is_shared():
    land = world()
    red, nir = land.guides.data[2:4]
    fine = np.stack([9 - (nir - red) / (nir + red), 8 - 2 * (nir - red) / (nir + red) + red])
    coarse = replace(land.coarse(4), data=block_mean(fine, 4, 1), unit="radiance")
    result = sharpnet.sharpen(coarse, land.guides, method="atwt")
    assert [(band["features"], band["inverted"]) for band in result.model["bands"]] == [(["ndvi"], True)] * 2
    assert "The sharpening band is ndvi, inverted." in result.summary
    chosen = sharpnet.sharpen(coarse, land.guides, method="atwt", features="swir2")
    assert chosen.model["bands"][0]["features"] == ["swir2"]


def test_sfim_is_the_ratio_to_a_moving_mean():
    coarse, guides, band = albedo_scene(5)
    expected = np.kron(coarse, np.ones((5, 5))) * band / ndimage.uniform_filter(band, 5)
    found = run(SFIM(interpolation="nearest"), coarse, guides)[0]
    np.testing.assert_allclose(found[2:-2, 2:-2], expected[2:-2, 2:-2], atol=1e-7)


def test_pbim_is_the_ratio_to_the_block_mean():
    coarse, guides, band = albedo_scene(5)
    expected = np.kron(coarse / block_mean(band, 5, 1), np.ones((5, 5))) * band
    np.testing.assert_allclose(run(PBIM(exact=False), coarse, guides)[0], expected, atol=1e-7)


@pytest.mark.parametrize(("factor", "side", "centre", "modulation"), [(4, 9, 80, 0.5), (10, 15, 336, 1.35)])
def test_hpf_adds_the_weighted_kernel_response_and_stretches(factor, side, centre, modulation):
    coarse, guides, band = albedo_scene(factor)
    around = ndimage.uniform_filter(band, side, mode="constant")
    around /= ndimage.uniform_filter(np.ones_like(band), side, mode="constant")
    response = centre * band - (side**2 * around - band)
    fused = run(Bilinear(), coarse, guides)[0] + response * modulation * coarse.std() / response.std()
    expected = (fused - fused.mean()) * coarse.std() / fused.std() + coarse.mean()
    np.testing.assert_allclose(run(HPF(), coarse, guides)[0], expected, atol=1e-6)


def check_albedo_ranking(truth, guides):
    coarse = replace(truth, data=block_mean(truth.data, 10, 1), transform=truth.transform * Affine.scale(10))
    methods = ("bicubic", "auto", "sfim", "pbim", "dwt", "hpf")
    errors = {name: rmse(sharpnet.sharpen(coarse, guides, method=name).data, truth.data) for name in methods}
    assert errors["sfim"] < 0.6 * errors["bicubic"]
    assert min(errors, key=errors.get) == "auto"


def test_on_albedo_sfim_beats_bicubic_and_auto_beats_all_four():
    bands = world((200, 240)).guides
    check_albedo_ranking(sharpnet.albedo(bands), replace(bands, data=bands.data[[1, 3]], names=GUIDES))


@needs_real_data
@pytest.mark.parametrize("scene", ["calgary", "pennsylvania-nov"])
def test_the_same_holds_for_the_albedo_of_real_scenes(scene):
    bands = read_raster(SCENES / scene / "guides.tif")
    bands.data = bands.data[:, :300, :300]
    guides = replace(bands, data=bands.data[[bands.names.index(name) for name in GUIDES]], names=GUIDES)
    check_albedo_ranking(sharpnet.albedo(bands), guides)


@pytest.mark.parametrize("method", [SFIM, PBIM])
def test_ratios_stay_calm_where_the_fine_band_falls_below_zero(method):
    coarse, guides, _ = albedo_scene(5)
    guides[:, 21:29, 32:41] = -0.05
    found = run(method(), coarse, guides)
    assert 0 <= found.min() < 0.01
    assert found.max() < 25 * coarse.max()


@pytest.mark.parametrize("method", [SFIM, PBIM])
def test_ratios_refuse_a_signed_quantity(method):
    coarse, guides, _ = albedo_scene(5)
    with pytest.raises(SharpnetError, match="negative values"):
        run(method(), coarse - coarse.mean(), guides)


@pytest.mark.parametrize("name", NAMES)
def test_a_temperature_gets_the_same_detail_as_any_other_quantity(name):
    land = world()
    kelvin, linear, smooth = (
        sharpnet.sharpen(land.coarse(4), [land.guides], method=method, units=units).data
        for method, units in ((name, "K"), (name, "linear"), ("bicubic", "K"))
    )
    assert rmse(kelvin, linear) < 0.1 * rmse(linear, smooth)


@pytest.mark.parametrize("name", NAMES)
def test_tiles_agree_with_blur_and_derived_features(name):
    land = world()
    options = {"method": name, "guide_blur": 0.7, "features": ["ndvi", "rise_east"], "layers": "flags"}
    whole, tiled = (
        sharpnet.sharpen(land.coarse(4), [land.guides, land.elevation], tile=tile, **options).data for tile in (999, 37)
    )
    np.testing.assert_allclose(tiled, whole, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("atwt", {"levels": 0}),
        ("dwt", {"levels": 30}),
        ("mdmr", {"directions": 1}),
        ("mdmr", {"width": 0}),
        ("sfim", {"window": 500}),
        ("hpf", {"centre": "top"}),
        ("hpf", {"modulation": -1}),
        ("pca", {"interpolation": "cubic"}),
    ],
)
def test_bad_options_are_named(name, option):
    with pytest.raises(SharpnetError, match=next(iter(option))):
        catalog.build(name, option)
