"""What local-ridge does with guides that lie off the coarse image, or say little about it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from device_guard import PRETEND, DeviceGuard, on_device
from scenes import ROLES, SINUSOIDAL, block_mean, holed, observe, rmse, tensors, world
from scipy import ndimage

from sharpnet import SharpnetError, sharpen
from sharpnet.methods import ATPK, LocalRidge
from sharpnet.methods.sensor import scene_sample
from sharpnet.ops.translation import translate, translation_reach

SHAPE = (128, 160)
SHIFT = (1.3, -2.6)
INNER = np.s_[..., 12:-12, 12:-12]


def shifted(image, offset):
    """The ground appears ``offset`` rows and columns later."""
    image = np.asarray(image)
    planes = [ndimage.shift(plane, offset, mode="nearest") for plane in image.reshape(-1, *image.shape[-2:])]
    return torch.tensor(np.reshape(planes, image.shape))


def ridge(**options):
    return LocalRidge(law="t4", roles=ROLES, **options)


def report(method, coarse, guides):
    return method.report(method.fit(method.scene(coarse, guides)))


def noisy_sensor(truth):
    blurred = ndimage.gaussian_filter(truth.numpy(), (0, 0, 1.8, 1.8))
    coarse = block_mean(blurred, 4)
    return torch.tensor(coarse + np.random.default_rng(0).normal(0, 0.7, coarse.shape)).float()


def test_translate_matches_scipy_on_a_smooth_image(device):
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 2, 48, 56)), (0, 0, 2, 2))
    offsets = np.array([[0.3, -1.75], [-4.5, 2.1], [0.0, 0.0]])
    moved = translate(torch.tensor(image, device=device), None, offsets)[0].cpu()
    for sample, offset in enumerate(offsets):
        expected = shifted(image[sample], -offset)
        assert (moved[sample] - expected)[INNER].abs().max() < 0.04 * image.std()


def test_translate_by_whole_pixels_copies_them_and_repeats_the_edge():
    image = torch.rand(1, 1, 9, 11, generator=torch.manual_seed(0))
    expected = np.pad(image[0, 0], ((0, 2), (3, 0)), "edge")[2:, :11]
    np.testing.assert_allclose(translate(image, None, np.array([[2.0, -3.0]]))[0][0, 0], expected, atol=1e-6)


def test_translate_moves_gaps_along_and_lets_nothing_out_of_them():
    image, weight = torch.full((1, 1, 30, 30), 7.0), torch.ones(1, 1, 30, 30)
    image[..., 10:16, 10:16], weight[..., 10:16, 10:16] = 1e4, 0
    moved, known = translate(image, weight, np.array([[2.1, -3.1]]))
    np.testing.assert_array_equal(known[0, 0], np.roll(weight[0, 0], (-2, 3), (0, 1)))
    torch.testing.assert_close(moved, 7 * known)


def test_translate_looks_no_further_than_its_reach():
    image, offsets = torch.zeros(1, 1, 31, 31), np.array([[2.5, -2.5]])
    image[..., 15, 15] = 1
    touched = translate(image, None, offsets)[0][0, 0].nonzero()
    assert translation_reach(offsets) - 1 <= (touched - 15).abs().max() <= translation_reach(offsets)


@pytest.mark.parametrize("offset", [(0.4, 0.0), SHIFT, (5.5, -7.2)])
def test_a_known_shift_is_found_and_costs_little(offset):
    coarse, guides, truth = tensors(shape=SHAPE)
    off = shifted(guides, offset)
    found = report(ridge(), coarse, off).model["sensor"]["shift"]
    assert (found["rows"], found["columns"]) == pytest.approx(offset, abs=0.1)
    best, mended, left = (
        rmse(ridge(align=align)(coarse, image)[INNER], truth[INNER])
        for align, image in (("none", guides), ("auto", off), ("none", off))
    )
    assert mended < 1.1 * best < 0.8 * left


@pytest.mark.parametrize(
    ("noisy", "options", "on_guides"),
    [
        (False, {}, False),
        (False, {"align": "guides"}, True),
        (True, {}, True),
        (True, {"exact": True}, False),
        (True, {"align": "coarse"}, False),
    ],
)
def test_where_the_result_lies(noisy, options, on_guides):
    coarse, guides, truth = tensors(shape=SHAPE)
    coarse, guides, method = noisy_sensor(truth) if noisy else coarse, shifted(guides, SHIFT), ridge(**options)
    out, found = method(coarse, guides), report(method, coarse, guides)
    errors = [rmse(out[INNER], image[INNER]) for image in (truth, shifted(truth, SHIFT))]
    assert errors[on_guides] < 0.6 * errors[not on_guides]
    assert found.model["sensor"]["shift"]["on_guides"] == on_guides
    assert ("lies on the guides" if on_guides else "lies on the coarse image") in found.notes[0]
    if not on_guides and (not noisy or "exact" in options):
        assert np.abs(block_mean(out, 4) - coarse.numpy()).max() < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"align": "guide"}, "Did you mean 'guides'"), ({"align": "guides", "exact": True}, "Drop one")],
)
def test_an_impossible_alignment_is_refused(options, message):
    with pytest.raises(SharpnetError, match=message):
        ridge(**options)


def test_sound_guides_are_neither_moved_nor_damped():
    coarse, guides, _ = tensors(shape=SHAPE)
    assert report(ridge(), coarse, guides).notes == []
    assert torch.equal(ridge()(coarse, guides), ridge(align="none", damp=False)(coarse, guides))


@pytest.mark.parametrize("grid", ["nested", "warped"])
@pytest.mark.parametrize("align", ["coarse", "guides"])
def test_a_shift_is_reported_in_metres_and_leaves_no_seams(grid, align):
    land = world(SHAPE)
    coarse = land.coarse(4) if grid == "nested" else observe(land.temperature, 135.0, SINUSOIDAL, samples=6)
    guides = replace(land.guides, data=shifted(land.guides.data, SHIFT).numpy())
    rasters = holed(coarse, np.s_[12:15, 19:23]), [holed(guides, np.s_[60:73, 51:62])]
    whole, tiled = (
        sharpen(*rasters, method="local-ridge", align=align, uncertainty=True, tile=tile) for tile in (4096, 50)
    )
    np.testing.assert_allclose(tiled.data, whole.data, atol=1e-3, rtol=0)
    found = whole.model["bands"][0]["sensor"]["shift"]
    assert (found["east_m"], found["north_m"]) == pytest.approx((30 * SHIFT[1], -30 * SHIFT[0]), abs=4)
    assert f"lie {-found['east_m']:g} m west and {-found['north_m']:g} m south" in whole.summary


def test_a_sample_of_a_large_scene_gives_the_shift(monkeypatch):
    land = world((520, 640))
    guides = replace(land.guides, data=np.roll(land.guides.data, (2, -3), (1, 2)))
    monkeypatch.setattr(scene_sample, "_WHOLE", 0)
    found = sharpen(land.coarse(10), [guides], method="local-ridge").model["bands"][0]["sensor"]["shift"]
    assert (found["rows"], found["columns"]) == pytest.approx((2, -3), abs=0.25)


def test_each_sample_has_its_own_shift_and_damping_on_any_device():
    coarse, guides, _ = tensors((0, 1, 2))
    guides[1], guides[2] = shifted(guides[1], SHIFT), torch.rand(guides[2].shape, generator=torch.manual_seed(0))
    method = ridge(align="guides")
    with DeviceGuard():
        out = method(coarse.to(PRETEND), guides.to(PRETEND))
        assert on_device(out)
        out = out.cpu()
    loop = torch.cat([method(coarse[i : i + 1], guides[i : i + 1]) for i in range(3)])
    torch.testing.assert_close(out, loop, atol=2e-3, rtol=0)
    state = method.fit(method.scene(coarse, guides))
    sensors = [method.report(state, sample).model["sensor"] for sample in range(3)]
    assert [(each["shift"]["rows"] > 1, each["guidance"]) for each in sensors] == [(False, 1), (True, 1), (False, 0)]


def test_gradients_cross_a_shift():
    coarse, guides, _ = tensors()
    coarse, guides, method = coarse.double(), shifted(guides.double(), SHIFT).requires_grad_(), ridge(align="guides")
    probe, step = (torch.tensor(np.random.default_rng(0).normal(size=x.shape)) for x in (guides[:, :1], guides))
    (gradient,) = torch.autograd.grad((method(coarse, guides) * probe).sum(), guides)
    with torch.no_grad():
        up, down = ((method(coarse, guides + sign * step) * probe).sum() for sign in (1e-8, -1e-8))
    assert float(up - down) / 2e-8 == pytest.approx(float((gradient * step).sum()), rel=1e-2)


@pytest.mark.parametrize("kind", ["noise", "another place"])
def test_useless_guides_give_what_kriging_gives(kind):
    coarse, guides, truth = tensors(shape=SHAPE)
    noise = torch.rand(guides.shape, generator=torch.manual_seed(0))
    guides = noise if kind == "noise" else tensors((1,), shape=SHAPE)[1]
    kriged, damped, undamped = (
        rmse(method(coarse, guides), truth) for method in (ATPK(law="t4"), ridge(), ridge(damp=False))
    )
    assert damped < 1.01 * kriged < undamped
    (note,) = report(ridge(), coarse, guides).notes
    assert "their detail is left out" in note


def test_weak_guides_are_damped_in_part_and_it_says_so():
    coarse, guides, _ = tensors(shape=SHAPE)
    guide = guides[:, 3:4] + 0.7 * tensors((1,), shape=SHAPE)[1][:, 3:4]
    found = report(LocalRidge(law="t4"), coarse, guide)
    kept = found.model["sensor"]["guidance"]
    assert 0.2 < kept < 0.8
    assert f"damped to {kept:.0%}" in found.notes[-1]
    kriged = LocalRidge(law="t4")(coarse, torch.ones_like(guide))
    damped, whole = (LocalRidge(law="t4", damp=damp)(coarse, guide) for damp in (True, False))
    assert rmse(damped, kriged) / rmse(whole, kriged) == pytest.approx(kept, abs=0.1)
