"""What sets the learned method apart. The bounds hold for any weights that are worth shipping."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
import torch
from device_guard import PRETEND, DeviceGuard
from scenes import ROLES, SINUSOIDAL, block_mean, holed, observe, rmse, tensors, world
from scipy import ndimage

from sharpnet import Raster, sharpen
from sharpnet.data import find_sources
from sharpnet.data.reader import Reader
from sharpnet.grid import Window
from sharpnet.methods import ATPK, Bicubic, LocalRidge, Sharpnet
from sharpnet.methods.learned.networks.weights import Networks, Sizes

SHAPE = (128, 160)
INNER = np.s_[..., 12:-12, 12:-12]

either = pytest.mark.parametrize("guided", [True, False], ids=["guided", "alone"])


def learned(factor=4, **options):
    return Sharpnet(factor, **{"law": "t4", "roles": ROLES} | options)


def drift(out, coarse, factor=4, power=4):
    return np.abs(block_mean(out, factor, power) - np.asarray(coarse)).max()


def untrained(spread=0.0):
    """With a ``spread``, no layer starts blank, so every pixel that a network can see moves its result."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        networks = Networks(Sizes()).requires_grad_(False)
        for parameter in networks.parameters():
            parameter.add_(spread * torch.randn_like(parameter))
    return networks


@either
@pytest.mark.parametrize(("factor", "shape"), [(2, (64, 80)), (5, (100, 120)), (20, (200, 240)), (40, (200, 240))])
def test_it_beats_bicubic_and_conserves_at_any_factor(guided, factor, shape):
    coarse, guides, truth = tensors(factor=factor, shape=shape)
    out = learned(factor)(coarse, guides if guided else None)
    assert rmse(out, truth) < (0.6 if guided else 1.02) * rmse(Bicubic(factor)(coarse), truth)
    assert drift(out, coarse, factor) < 1e-3


@either
def test_a_fractional_factor(guided):
    _, guides, truth = tensors(shape=(60, 80))
    halves = truth.repeat_interleave(2, 2).repeat_interleave(2, 3)
    coarse = torch.tensor(block_mean(halves, 5)).float()
    out = learned(2.5)(coarse, guides if guided else None)
    assert rmse(out, truth) < (0.6 if guided else 1) * rmse(Bicubic(2.5)(coarse), truth)
    assert drift(out.repeat_interleave(2, 2).repeat_interleave(2, 3), coarse, 5) < 0.05


@either
@pytest.mark.parametrize(("factor", "shape"), [(4, (4, 4)), (4, (4, 40)), (4, (40, 4)), (3, (3, 9)), (4, (8, 12))])
def test_a_tiny_scene_is_conserved_and_not_spoilt(guided, factor, shape):
    coarse, guides, truth = tensors(factor=factor, shape=shape)
    out = learned(factor)(coarse, guides if guided else None)
    assert drift(out, coarse, factor) < 1e-3
    assert rmse(out, truth) < 1.5 * rmse(Bicubic(factor)(coarse), truth)


def test_the_shipped_weights_help_on_real_scenes(real_data):

    gains = []
    for source in find_sources(real_data / "scenes" / "val")[::3]:
        with Reader(source) as reader:
            rows, cols = (size // 2 - min(size // 8, 16) * 4 for size in reader.grid.shape)
            window = Window(rows, cols, rows + 128, cols + 128)
            truth, guides = reader.truth(window)[None], torch.cat(reader.guides(window))[None]
            options = {"law": "t4", "roles": [name for file in reader.names for name in file]}
        coarse = torch.tensor(block_mean(truth, 4)).float()
        gains.append(
            rmse(Sharpnet(**options)(coarse, guides), truth) / rmse(LocalRidge(**options)(coarse, guides), truth)
        )
    assert np.exp(np.log(gains).mean()) < 0.99


@pytest.mark.parametrize(
    ("channels", "roles"),
    [([2, 3, 4], None), ([0, 1, 2, 3], ROLES[:4]), (range(6), ROLES[:6])],
    ids=["unnamed", "four bands", "no DEM"],
)
def test_other_guides_serve_too(channels, roles):
    coarse, guides, truth = tensors()
    assert rmse(learned(roles=roles)(coarse, guides[:, channels]), truth) < 0.7 * rmse(learned()(coarse), truth)


def test_the_sign_and_unit_of_unnamed_guides_do_not_matter():
    coarse, guides, _ = tensors()
    method, guides = learned(roles=None), guides[:, 2:5]
    other = guides * torch.tensor([-1.0, 1e4, 0.01])[:, None, None] + torch.tensor([3.0, 0, 0])[:, None, None]
    torch.testing.assert_close(method(coarse, other), method(coarse, guides), atol=5e-3, rtol=0)


@either
@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_the_unit_of_a_linear_image_does_not_matter(guided, scale):
    coarse, guides, _ = tensors()
    method, guides = learned(law="linear"), guides if guided else None
    torch.testing.assert_close(method(coarse * scale, guides) / scale, method(coarse, guides), atol=2e-3, rtol=0)


@either
def test_double_precision_agrees_and_leaves_the_module_as_it_was(guided):
    coarse, guides, _ = tensors()
    method, guides = learned(), guides if guided else None
    double = method(coarse.double(), guides)
    assert (double.dtype, {weight.dtype for weight in method.parameters()}) == (torch.float64, {torch.float32})
    torch.testing.assert_close(double.float(), method(coarse, guides), atol=2e-3, rtol=0)


@either
def test_an_empty_or_constant_sample_spares_its_batch(guided):
    coarse, guides, _ = tensors((0, 1, 2))
    coarse[1], coarse[2] = torch.nan, 290
    out = learned()(coarse.requires_grad_(), guides if guided else None)
    assert out[1].isnan().all()
    torch.testing.assert_close(out[:1], learned()(coarse[:1], guides[:1] if guided else None), atol=2e-3, rtol=0)
    assert torch.autograd.grad(out.nansum(), coarse)[0].isfinite().all()


def test_untrained_networks_give_kriging_and_about_local_ridge():
    coarse, guides, truth = tensors()
    method = learned(checkpoint=untrained())
    kriged = ATPK(4, law="t4", neighbours=7, variogram={"sill": 1.0, "range": 4.0})(coarse)
    torch.testing.assert_close(method(coarse)[INNER], kriged[INNER], atol=2e-3, rtol=0)
    assert rmse(method(coarse, guides), truth) < 1.2 * rmse(LocalRidge(law="t4", roles=ROLES)(coarse, guides), truth)


@either
@pytest.mark.parametrize("case", ["factor 3", "off the grid", "psf", "odd area"])
def test_the_halo_holds_all_that_any_weights_can_see(guided, case):
    land = world((72, 90))
    coarse = observe(land.temperature, 135.0, SINUSOIDAL, samples=4) if case == "off the grid" else land.coarse(3)
    fine = holed(land.guides, np.s_[30:41, 51:62])
    if case == "odd area":
        fine = replace(fine, data=fine.data[:, 5:, 7:-4], transform=fine.transform * fine.transform.translation(7, 5))
    options = {"method": Sharpnet(checkpoint=untrained(0.03)), "uncertainty": True, "like": fine}
    options |= {"psf": 0.4} if case == "psf" else {}
    whole, tiled = (
        sharpen(holed(coarse, np.s_[9:12, 9:13]), [fine] * guided, tile=tile, **options).data for tile in (4096, 37)
    )
    assert np.isfinite(whole).mean() > 0.7
    np.testing.assert_allclose(tiled, whole, atol=1e-3, rtol=0)


def test_with_no_guides_more_tiles_add_no_waits():
    land = world()
    coarse = observe(land.temperature, 135.0, SINUSOIDAL, samples=4)

    def stalls(tile):
        with DeviceGuard() as guard:
            sharpen(coarse, like=land.guides, method="sharpnet", device=PRETEND, uncertainty=True, tile=tile)
        return guard.waited + guard.uploaded

    assert not stalls(40) - stalls(4096)


@either
def test_a_declared_psf_is_conserved_through_and_helps(guided):
    _, guides, truth = tensors(shape=SHAPE)

    def seen(fine):
        return block_mean(ndimage.gaussian_filter(fine.double().numpy() ** 4, (0, 0, 1.8, 1.8)), 4, 1) ** 0.25

    coarse, guides = torch.tensor(seen(truth)).float(), guides if guided else None
    out = learned(psf=0.45, exact=True)(coarse, guides)
    assert np.abs(seen(out) - coarse.numpy())[..., 3:-3, 3:-3].max() < 0.02
    assert rmse(out[INNER], truth[INNER]) < 0.9 * rmse(learned(exact=True)(coarse, guides)[INNER], truth[INNER])


def test_a_noisy_sensor_is_not_copied_unless_that_is_asked_for():
    land = world(SHAPE)
    blurred = block_mean(ndimage.gaussian_filter(land.temperature.data, (0, 1.8, 1.8)), 4)
    coarse = replace(land.coarse(4), data=blurred + np.random.default_rng(0).normal(0, 0.7, blurred.shape))
    loose, exact = (sharpen(coarse, land.guides, method="sharpnet", exact=exact) for exact in (None, True))
    assert ("wide and noisy" in loose.summary, "wide and noisy" in exact.summary) == (True, False)
    assert drift(exact.data, coarse.data) < 1e-3 < 0.5 < drift(loose.data, coarse.data)
    assert rmse(loose.data, land.temperature.data) < 0.7 * rmse(exact.data, land.temperature.data)


@pytest.mark.parametrize("kind", ["noise", "another place", "all cloud"])
def test_useless_guides_do_no_worse_than_kriging(kind):
    coarse, guides, truth = tensors(shape=SHAPE)
    noise = torch.rand(guides.shape, generator=torch.manual_seed(0))
    guides = {"noise": noise, "another place": tensors((1,), shape=SHAPE)[1], "all cloud": noise * torch.nan}[kind]
    method = learned()
    assert rmse(method(coarse, guides), truth) < 1.03 * rmse(ATPK(4, law="t4")(coarse), truth)
    assert "their detail is left out" in method.report(method.fit(method.scene(coarse, guides))).notes[-1]


def test_weak_guides_are_damped_in_part_and_it_says_so():
    land = world(SHAPE)
    guide = replace(land.guides, data=land.guides.data[3:4] + 0.7 * world(SHAPE, 1).guides.data[3:4], names=())
    damped, whole = (sharpen(land.coarse(4), guide, damp=damp) for damp in (True, False))
    assert f"damped to {damped.model['bands'][0]['sensor']['guidance']:.0%}" in damped.summary
    assert "damped" not in whole.summary
    flat = sharpen(land.coarse(4), replace(guide, data=np.ones_like(guide.data))).data
    assert rmse(damped.data, flat) < 0.9 * rmse(whole.data, flat)


def test_guides_half_a_coarse_pixel_off_are_moved_back_and_it_says_so():
    land = world(SHAPE)
    off = replace(land.guides, data=np.roll(land.guides.data, 2, 2))
    runs = [(land.guides, "auto"), (off, "auto"), (off, "none")]
    sound, mended, left = (sharpen(land.coarse(4), guides, align=align) for guides, align in runs)
    best, found, unmended = (rmse(each.data[INNER], land.temperature.data[INNER]) for each in (sound, mended, left))
    assert found < 1.1 * best < 0.8 * unmended
    shift = mended.model["bands"][0]["sensor"]["shift"]
    assert (shift["east_m"], shift["north_m"]) == pytest.approx((60, 0), abs=4)
    assert f"{shift['east_m']:g} m east" in mended.summary
    assert (mended.method, "Note" in sound.summary) == ("sharpnet", False)


@either
def test_error_bars_are_of_the_right_size_and_largest_where_the_errors_are(guided):
    land = world(SHAPE)
    value, error = sharpen(land.coarse(4), [land.guides] * guided, like=land.guides, uncertainty=True).data
    miss = np.abs(value - land.temperature.data[0])
    assert 0.7 < (miss < 1.645 * error).mean() < 0.99
    low, high = np.quantile(error, [0.2, 0.8])
    assert rmse(miss[error > high], 0) > 1.2 * rmse(miss[error <= low], 0)


def test_gaps_in_the_guides_are_flagged_and_have_larger_error_bars():
    land, gap = world(), np.zeros((64, 80), bool)
    gap[20:44, 28:52] = True
    result = sharpen(land.coarse(4), holed(land.guides, np.s_[20:44, 28:52]), uncertainty=True, layers=["flags"])
    assert result.names == ("lst", "standard_error", "flags")
    _, error, flags = result.data
    assert np.array_equal(flags.astype(int) & 1, gap)
    assert error[gap].mean() > 1.5 * error[~gap].mean()


@either
def test_the_standard_error_is_the_next_band_in_the_results_unit(guided, tmp_path):
    land = world()
    kelvin = holed(land.coarse(4), np.s_[3:5, 6:9])
    celsius = Raster(kelvin.data - 273.15, kelvin.transform, kelvin.crs, unit="C")
    options = {"like": land.guides, "uncertainty": True}
    expected = sharpen(kelvin, [land.guides] * guided, **options).data
    result = sharpen(celsius, [land.guides] * guided, out=tmp_path / "c.tif", **options)
    with rasterio.open(result.path) as file:
        assert (file.descriptions, file.units) == (("lst", "standard_error"), (result.unit,) * 2)
        np.testing.assert_allclose(file.read(), expected - np.reshape([273.15, 0], (2, 1, 1)), atol=2e-3)
    assert "C" in result.unit
    assert np.array_equal(expected[1] > 0, np.isfinite(expected[0]))


@either
def test_albedo_that_presses_on_its_bounds_is_still_conserved(guided):
    land = world()
    albedo = np.clip(8 * land.guides.data[3:4] - 2, 0, 1)
    coarse = replace(land.coarse(4), data=block_mean(albedo, 4, 1), unit="albedo")
    out = sharpen(coarse, [land.guides] * guided, like=land.guides, exact=True, nodata=-1).data
    assert (out.min(), out.max()) == (0, 1)
    assert drift(out, coarse.data, power=1) < 0.02


@either
def test_each_band_is_sharpened_by_itself(guided):
    land = world()
    first, second = land.coarse(4), replace(land.coarse(4), data=600 - world(seed=1).coarse(4).data)
    both = replace(first, data=np.concatenate([first.data, second.data]))
    found, *apart = (
        sharpen(coarse, [land.guides] * guided, like=land.guides, uncertainty=True).data
        for coarse in (both, first, second)
    )
    np.testing.assert_allclose(found, np.stack(apart, 1).reshape(4, 64, 80), atol=1e-3)
