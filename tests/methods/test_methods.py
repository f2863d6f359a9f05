"""What sets each method and option apart."""

import numpy as np
import pytest
import torch
from scenes import ROLES, block_mean, rmse, tensors
from scipy import ndimage

from sharpnet import SharpnetError
from sharpnet.config import catalog
from sharpnet.footprint import PSF, Footprint
from sharpnet.methods import AATPRK, ATPK, ATPRK, GWR, GWRK, Bicubic, Bilinear, LocalRidge, Nearest, TsHARP
from sharpnet.scene import tile_cache

LARGE = (160, 200)


def report(method, coarse, guides):
    return method.report(method.fit(method.scene(coarse, guides)))


def pooled(fine, factor=4):
    return torch.tensor(block_mean(fine, factor, 1))


def ndvi():
    guides = tensors()[1].double()
    return (guides[:, 3:4] - guides[:, 2:3]) / (guides[:, 3:4] + guides[:, 2:3])


@pytest.mark.parametrize("factor", [3, 4])
def test_nearest_and_bilinear_match_torch(factor):
    coarse = tensors()[0].double()
    for method, mode, inside in ((Nearest, "nearest", np.s_[:]), (Bilinear, "bilinear", np.s_[2:-2])):
        expected = torch.nn.functional.interpolate(coarse, scale_factor=factor, mode=mode)
        torch.testing.assert_close(method(factor)(coarse)[..., inside, inside], expected[..., inside, inside])


@pytest.mark.parametrize("method", [ATPRK, AATPRK, GWRK, GWR])
def test_a_linear_relation_is_recovered(method):
    guides = tensors()[1][:, 2:4].double()
    truth = 290 + 60 * guides[:, :1] - 25 * guides[:, 1:]
    assert (method(collinearity=1.0)(pooled(truth), guides) - truth).abs().max() < 1e-3


@pytest.mark.parametrize("form", ["linear", "quadratic", "cover", "simple-cover", "local"])
def test_each_form_of_tsharp_recovers_its_own_law(form):
    index = ndvi()
    low, high = np.quantile(index, [0.03, 0.97])
    laws = {
        "quadratic": index - 0.8 * index**2,
        "cover": 1 - ((high - index) / (high - low)).clamp_min(1e-4) ** 0.625,
        "simple-cover": 1 - (1 - index) ** 0.625,
    }
    truth = 315 - 20 * laws.get(form, index)
    assert (TsHARP(form=form, roles=ROLES)(pooled(truth), tensors()[1]) - truth).abs().max() < 2e-3
    if form in laws:
        assert (TsHARP(roles=ROLES)(pooled(truth), tensors()[1]) - truth).abs().max() > 0.1


def test_tsharp_adds_block_residuals():
    coarse, index = tensors()[0].double(), ndvi()
    slope, intercept = np.polyfit(pooled(index).ravel(), coarse.ravel(), 1)
    residual = coarse - slope * pooled(index) - intercept
    expected = slope * index + intercept + residual.repeat_interleave(4, 2).repeat_interleave(4, 3)
    torch.testing.assert_close(TsHARP(roles=["ndvi"])(coarse, index), expected, atol=1e-6, rtol=0)


def test_tsharp_takes_the_best_unnamed_guide_and_says_so():
    coarse, guides, _ = tensors()
    found = report(TsHARP(form="quadratic"), coarse, torch.cat([guides[:, 6:], ndvi().float()], 1))
    assert found.model["features"] == ["guide2", "guide2_squared"]
    assert "best correlated" in found.notes[0]


def test_the_methods_rank_as_expected():
    coarse, guides, truth = tensors(shape=LARGE)
    options = {"factor": 4, "law": "t4", "roles": ROLES}
    methods = (
        Nearest(**options),
        Bicubic(**options),
        ATPK(**options),
        ATPRK(guide_blur=0.7, **options),
        LocalRidge(**options),
    )
    errors = [rmse(method(coarse, guides), truth) for method in methods]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.3 * errors[1]


def test_guide_blur_blurs_the_guides():
    coarse, guides, _ = tensors()
    guides = guides[:, 2:4].double()
    sigma, options = (0, 0, 1.2, 1.2), {"mode": "constant", "truncate": 3}
    blurred = ndimage.gaussian_filter(guides, sigma, **options) / ndimage.gaussian_filter(
        guides * 0 + 1, sigma, **options
    )
    torch.testing.assert_close(
        ATPRK(guide_blur=1.2)(coarse.double(), guides), ATPRK()(coarse.double(), torch.tensor(blurred))
    )


def wide_sensor(noise):
    _, guides, truth = tensors(shape=LARGE)
    clean = Footprint.nested((40, 50), 4, "t4", PSF(0.45)).degrade(truth)[0]
    return clean + noise * torch.randn(clean.shape, generator=torch.manual_seed(0)), guides, truth


def test_local_ridge_reads_a_sharp_sensor_as_sharp():
    sensor = report(LocalRidge(law="t4", roles=ROLES), *tensors(shape=LARGE)[:2]).model["sensor"]
    assert sensor.pop("shift") == {"rows": 0.0, "columns": 0.0, "on_guides": 0.0}
    assert sensor == {"guide_blur": 0.7, "extra_width": 0.0, "noise": 0.0, "guidance": 1.0, "sharp": True}


def test_local_ridge_reads_a_wide_noisy_sensor_and_leaves_its_noise_out():
    coarse, guides, truth = wide_sensor(0.7)
    method = LocalRidge(law="t4", roles=ROLES)
    sensor = report(method, coarse, guides).model["sensor"]
    assert sensor["extra_width"] == pytest.approx(0.45, abs=0.06)
    assert sensor["noise"] == 1
    exact = LocalRidge(law="t4", roles=ROLES, exact=True)(coarse, guides)
    assert np.abs(block_mean(exact, 4) - coarse.numpy()).max() < 1e-3
    assert rmse(method(coarse, guides), truth) < 0.5 * rmse(exact, truth)


@pytest.mark.parametrize("name", ["atprk", "gwrk", "dck", "dms"])
def test_a_tuned_regression_leaves_a_wide_sensors_noise_out_unless_it_is_exact(name):
    coarse, guides, truth = wide_sensor(0.7)
    usual, exact = (
        catalog.build(name, {"law": "t4", "roles": ROLES, "exact": exact})(coarse, guides) for exact in (None, True)
    )
    assert np.abs(block_mean(exact, 4) - coarse.numpy()).max() < 1e-3
    assert rmse(usual, truth) < 0.8 * rmse(exact, truth)


@pytest.mark.parametrize("method", [ATPK, ATPRK, LocalRidge])
def test_a_declared_psf_is_conserved_through_and_helps(method):
    coarse, guides, truth = wide_sensor(0.0)
    out = method(law="t4", roles=ROLES, psf=0.45, exact=True)(coarse, guides)
    seen = block_mean(ndimage.gaussian_filter(out[0, 0].double().numpy() ** 4, 0.45 * 4), 4, 1) ** 0.25
    assert np.abs(seen - coarse[0, 0].numpy())[2:-2, 2:-2].max() < 0.01
    assert rmse(out, truth) < rmse(method(law="t4", roles=ROLES, exact=True)(coarse, guides), truth)


def test_robust_weights_ignore_missed_cloud():
    index = ndvi()
    coarse = pooled(315 - 20 * index) + 0.2 * torch.randn(1, 1, 16, 20, generator=torch.manual_seed(0))
    coarse[..., 2:6, 3:9] = 243
    plain, robust = (report(TsHARP(roles=["ndvi"], robust=on), coarse, index).model["trend"] for on in (False, True))
    assert robust["slopes"]["ndvi"] == pytest.approx(-20, abs=0.3)
    assert abs(plain["slopes"]["ndvi"] + 20) > 3


def test_water_is_a_class_of_its_own():
    index = ndvi().clamp_min(0.05)
    index[..., 13:35, 22:51] = -0.3
    truth = torch.where(index < 0, 290, 320 - 25 * index)
    plain, apart = (TsHARP(roles=["ndvi"], water=on)(pooled(truth), index) for on in (False, True))
    assert (apart - truth).abs().max() < 1e-3
    assert rmse(plain, truth) > 1


@pytest.mark.parametrize("on_disk", [False, True])
def test_extrapolation_is_limited_and_flagged(monkeypatch, on_disk):
    index = ndvi().float()
    coarse = pooled(315 - 20 * index).float()
    index[..., 30, 41] = -4
    assert TsHARP(roles=["ndvi"])(coarse, index)[0, 0, 30, 41] > 370
    method = TsHARP(roles=["ndvi"], extrapolation=0.1)
    scene = method.scene(coarse, index)
    if on_disk:
        monkeypatch.setattr(tile_cache, "_MOST_IN_MEMORY", 0)
        scene = type(scene)(**vars(scene) | {"streamed": True})
    out = method.predict(method.fit(scene), scene.tile(scene.footprint.fine), ["flags"])
    assert out["value"][0, 0, 30, 41] < 325
    assert out["flags"][0, 0, 30, 41] == 2
    torch.testing.assert_close(out["value"], method(coarse, index))


def test_scan_gaps_in_every_pixel_still_leave_samples():
    coarse, guides, truth = tensors()
    guides[..., ::4, :] = torch.nan
    method = LocalRidge(law="t4", roles=ROLES)
    assert report(method, coarse, guides).cells == coarse.numel()
    assert rmse(method(coarse, guides), truth) < 0.8 * rmse(Bicubic(4)(coarse), truth)


def test_a_fractional_factor_and_half_precision_work():
    out = ATPK(2.5)(tensors()[0].half())
    assert (out.shape, out.dtype) == ((1, 1, 40, 50), torch.float16)
    assert float(out.float().mean()) == pytest.approx(float(tensors()[0].mean()), abs=0.05)


def test_an_empty_sample_gives_nan_and_spares_its_batch():
    coarse, guides, _ = tensors((0, 1))
    coarse[1] = torch.nan
    for method in (LocalRidge(), GWRK(), ATPK()):
        out = method(coarse, guides)
        assert out[1].isnan().all()
        torch.testing.assert_close(out[:1], method(coarse[:1], guides[:1]), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c, g: ATPRK(4)(c), "needs guides"),
        (lambda c, g: ATPK()(c), "with a factor"),
        (lambda c, g: ATPRK(5)(c, g), r"\(64, 80\) pixels"),
        (lambda c, g: ATPRK()(c, g.mT), "Crop them"),
        (lambda c, g: ATPRK()(c[0], g), "batch, channel"),
        (lambda c, g: ATPRK()(c, g, g[..., :9]), "mask has shape"),
        (lambda c, g: ATPRK(law="t4")(c - 273.15, g), "kelvin"),
        (lambda c, g: ATPRK(roles=["red"])(c, g), "7 channels"),
        (lambda c, g: ATPRK(features=["ndvi"])(c, g), "Unknown feature"),
        (lambda c, g: ATPRK(law="T4"), "Did you mean 't4'"),
        (lambda c, g: ATPK(4, variogram={"sill": 1}), "a range"),
        (lambda c, g: ATPK(4, psf=400)(c), "not metres"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(SharpnetError, match=message):
        call(*tensors()[:2])


@pytest.mark.parametrize("psf", [0.7, 1.0, 2.5])
@pytest.mark.parametrize("method", [ATPK, TsHARP, LocalRidge])
def test_a_very_wide_psf_does_not_blow_noise_up(method, psf):
    _, guides, truth = tensors()
    coarse = Footprint.nested((16, 20), 4, "t4", PSF(psf)).degrade(truth)[0]
    noisy = coarse + 0.5 * torch.randn(coarse.shape, generator=torch.manual_seed(0))
    assert rmse(method(law="t4", roles=ROLES, psf=psf, exact=True)(noisy, guides), truth) < float(truth.std())


@pytest.mark.parametrize("seed", range(6))
def test_a_useless_guide_does_not_make_the_sensor_read_as_wide(seed):
    coarse = tensors()[0] + torch.randn(1, 1, 16, 20, generator=torch.manual_seed(0))
    guide = torch.randn(1, 1, 64, 80, generator=torch.manual_seed(seed))
    assert report(LocalRidge(law="t4"), coarse, guide).model["sensor"]["noise"] == 0
