from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from scipy import ndimage

import sharpnet
from sharpnet.data import Degradation, find_sources, make_pair, pair_one_scale_up
from sharpnet.errors import SharpnetError, SharpnetWarning


def blocks(data, factor, power=1, cover=1.0):
    rows, cols = (size // factor for size in data.shape[1:])
    parts = data[:, : rows * factor, : cols * factor].astype(float).reshape(-1, rows, factor, cols, factor)
    count = np.isfinite(parts).sum((2, 4))
    return (np.nansum(parts**power, (2, 4)) / np.where(count >= cover * factor**2, count, np.nan)) ** (1 / power)


@pytest.fixture(scope="module")
def simulated():
    return find_sources("simulated")[0]


def test_native_size_then_box_with_clouds(tmp_path, scene, land):
    thermal = land.temperature.data.copy()
    thermal[:, 20:47, 31:70] = np.nan
    scene(tmp_path, thermal=thermal, native_m=100, date="2020-07-31", sun={"azimuth": 150, "elevation": 60})
    pair = make_pair(*find_sources(tmp_path), 4)
    truth = blocks(thermal, 3, 4)[:, :48, :60]
    np.testing.assert_allclose(pair.truth.data, truth, atol=2e-4)
    np.testing.assert_allclose(pair.coarse.data, blocks(truth, 4, 4, 0.6), atol=2e-4)
    np.testing.assert_allclose(pair.guides[0].data, blocks(land.guides.data, 3)[:, :48, :60], atol=1e-6)
    assert [guide.names for guide in pair.guides] == [land.guides.names, ("elevation",)]
    assert pair.coarse.transform == land.temperature.transform * Affine.scale(12)
    assert pair.coarse.tags == {"DATE_ACQUIRED": "2020-07-31", "SUN_AZIMUTH": "150.0", "SUN_ELEVATION": "60.0"}
    assert (pair.coarse.unit, pair.quantity, pair.real, pair.psf) == ("K", "temperature", False, None)


@pytest.mark.filterwarnings("ignore::sharpnet.errors.SharpnetWarning")
def test_a_fractional_factor_weighs_by_area_and_sharpens_back(simulated):
    pair = make_pair(simulated, 4.5)
    np.testing.assert_allclose(pair.coarse.data, blocks(pair.truth.data.repeat(2, 1).repeat(2, 2), 9, 4), atol=2e-3)
    result = sharpnet.sharpen(pair.coarse, pair.guides, like=pair.truth, method="tsharp", progress=False)
    assert result.to_raster().grid.matches(pair.truth.grid)


@pytest.mark.parametrize("psf", ["gaussian", "lanczos"])
def test_blurs_agree_with_scipy(simulated, psf):
    pair = make_pair(simulated, 4, Degradation(psf, 0.5))
    x = np.arange(-8, 9) / 2
    taps = np.exp(-(x**2) / 2) if psf == "gaussian" else np.sinc(x) * np.sinc(x / 3) * (abs(x) < 3)
    blurred = ndimage.convolve(pair.truth.data[0].astype(float) ** 4, np.outer(taps, taps) / taps.sum() ** 2)
    expected = blocks(blurred[None], 4) ** 0.25
    np.testing.assert_allclose(pair.coarse.data[:, 2:-2, 2:-2], expected[:, 2:-2, 2:-2], atol=1e-3)
    assert pair.psf == (0.5 if psf == "gaussian" else None)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_lanczos_stays_tame_among_gaps(tmp_path, scene, land, share):
    thermal = land.temperature.data.copy()
    gaps = ndimage.gaussian_filter(np.random.default_rng(0).random(thermal.shape[1:]), 1.5)
    thermal[:, gaps > np.quantile(gaps, share)] = np.nan
    pair = make_pair(*find_sources(scene(tmp_path, thermal=thermal, guides={})), 2, Degradation("lanczos"))
    assert np.nanmin(thermal) - 5 < np.nanmin(pair.coarse.data) < np.nanmax(pair.coarse.data) < np.nanmax(thermal) + 5


def test_noise_follows_the_seed(simulated):
    clean = make_pair(simulated, 4).coarse.data
    first, again, other = (make_pair(simulated, 4, Degradation(noise=0.5), seed).coarse.data for seed in (1, 1, 2))
    assert (first - clean).std() == pytest.approx(0.5, rel=0.1)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_shift_has_the_stated_length(tmp_path, save, like):
    save(tmp_path / "fine.tif", like(np.indices((80, 80)) / 4 + 1, unit="linear"))
    (source,) = find_sources(tmp_path)
    moved = make_pair(source, 4, Degradation(shift=0.7)).coarse.data - make_pair(source, 4).coarse.data
    np.testing.assert_allclose(np.hypot(*moved[:, 2:-2, 2:-2]), 0.7, atol=0.01)


def test_celsius_counts_and_fills_become_kelvin(tmp_path, save, like, land):
    counts = np.round((land.temperature.data - 273.15) * 100)
    counts[:, :8] = -9999
    save(tmp_path / "thermal.tif", like(counts, unit="degC"), "int16", None, 0.01)
    with pytest.warns(SharpnetWarning, match="undeclared"):
        truth = make_pair(*find_sources(tmp_path), 2).truth
    assert truth.unit == "K"
    assert np.isnan(truth.data[:, :8]).all()
    np.testing.assert_allclose(truth.data[:, 8:], land.temperature.data[:, 8:], atol=0.006)


def test_albedo_averages_linearly(tmp_path, save, like, land):
    albedo = land.guides.data.mean(0, keepdims=True)
    save(tmp_path / "albedo.tif", like(albedo))
    pair = make_pair(*find_sources(tmp_path), 3)
    assert pair.quantity == "albedo"
    np.testing.assert_allclose(pair.coarse.data, blocks(albedo, 3), atol=1e-6)


@pytest.mark.filterwarnings("ignore::sharpnet.errors.SharpnetWarning")
def test_classes_become_shares_that_sharpen_accepts(tmp_path, scene, like, land):
    classes = np.digitize(land.temperature.data, [300, 306]) * 10 + 10
    pair = make_pair(*find_sources(scene(tmp_path, guides={"landcover": like(classes)}, native_m=60)), 3)
    shares = blocks(np.concatenate([classes == code for code in (10, 20, 30)]), 2)
    np.testing.assert_allclose(np.sort(pair.guides[0].data, 0), np.sort(shares, 0), atol=1e-6)
    result = sharpnet.sharpen(pair.coarse, pair.guides, like=pair.truth, progress=False).to_raster()
    assert np.abs(result.data - pair.truth.data).mean() < 1


def test_a_real_pair_keeps_what_was_observed(real_pair, land):
    pair = make_pair(*find_sources(real_pair), 10, Degradation(noise=5))
    assert (pair.source.kind, pair.real, pair.factor) == ("pair", True, 4)
    assert np.array_equal(pair.coarse.data, land.coarse(4).data + 2)
    assert np.array_equal(pair.truth.data, land.temperature.data[:, 1:, 3:])


def test_one_scale_up(tmp_path, save, land):
    coarse = land.coarse(2)
    celsius = save(tmp_path / "mine.tif", replace(coarse, data=coarse.data - 273.15, unit=None))
    part = replace(
        land.guides, data=land.guides.data[:, 10:], transform=land.guides.transform * Affine.translation(0, 10)
    )
    pair = pair_one_scale_up(celsius, [part, land.elevation], 3, units="C", like=part)
    np.testing.assert_allclose(pair.truth.data, coarse.data[:, 5:74], atol=1e-4)
    np.testing.assert_allclose(pair.guides[0].data[:6], blocks(part.data, 2)[:, :69], atol=1e-6)
    np.testing.assert_allclose(pair.coarse.data, blocks(pair.truth.data, 3, 4), atol=2e-4)
    assert pair.truth.transform == coarse.transform * Affine.translation(0, 5)
    assert (pair.source.name, pair.guides[0].names[-1]) == ("mine", "elevation")
    assert pair_one_scale_up(coarse, [], 3).guides == []


def test_what_cannot_make_a_pair(tmp_path, scene, land, simulated):
    for factor, message in (18, "too small for factor 18"), (None, "Give the factor"), (0.25, "over 1"):
        with pytest.raises(SharpnetError, match=message):
            make_pair(simulated, factor)
    for rows, message in (140, "too cloudy"), (150, "no valid pixels"):
        thermal = land.temperature.data.copy()
        thermal[:, :rows] = np.nan
        with pytest.raises(SharpnetError, match=message):
            make_pair(*find_sources(scene(tmp_path, thermal=thermal, guides={})), 4)


@pytest.mark.parametrize("fields", [{"psf": "gauss"}, {"width": 400}, {"noise": -1}, {"shift": np.nan}, {"cover": 60}])
def test_bad_degradations(fields):
    with pytest.raises(SharpnetError, match=next(iter(fields))):
        Degradation(**fields)
