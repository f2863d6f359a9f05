"""Back-projection and POCS from several frames, which a sensor model of the tests' own makes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import torch
from affine import Affine
from click.testing import CliRunner
from device_guard import PRETEND, DeviceGuard
from locations import REAL_DATA, needs_real_data
from operations import counted
from scenes import SINUSOIDAL, block_mean, holed, observe, rmse, world
from scipy.ndimage import gaussian_filter

import sharpnet
from sharpnet import Raster, SharpnetError, SharpnetWarning
from sharpnet.cli.sharpen import sharpen
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.methods import POCS, BackProjection
from sharpnet.methods.multiframe import reconstruction

both = pytest.mark.parametrize("method", ["backprojection", "pocs"])

SIDE = 128
STARTS = (0, 0), (1, 2), (2, -1), (-1, 1)  # In fine pixels.
SCENES = REAL_DATA / "scenes" / "val"


def ground(seed=0):
    return world((SIDE + 32, SIDE + 32), seed).temperature


def truth(fine=None):
    return (fine or ground()).data[:, 16 : 16 + SIDE, 16 : 16 + SIDE]


def frame(row=0, col=0, noise=0.0, fine=None, blur=0.0):
    """What pixels 4 times coarser see, when they look `row` and `col` fine pixels past where their file says."""
    fine = fine or ground()
    data = gaussian_filter(fine.data.astype(float) ** 4, (0, blur, blur)) ** 0.25
    seen = block_mean(data[:, 16 + row : 16 + row + SIDE, 16 + col : 16 + col + SIDE], 4)
    seen += np.random.default_rng([row + 50, col + 50]).normal(0, noise, seen.shape)
    return Raster(seen, fine.transform * Affine.translation(16, 16) * Affine.scale(4), fine.crs, unit="K")


def run(first, *frames, method="backprojection", **options):
    return sharpnet.sharpen(first, frames=frames, factor=4, method=method, progress=False, **options)


def found(result):
    return result.model["bands"][0]["frames"]


def save(raster, path):
    count, height, width = raster.data.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, raster.crs, raster.transform, "float32") as file:
        file.write(raster.data.astype("float32"))
        file.units = [raster.unit] * count
    return str(path)


@both
def test_four_noisy_frames_beat_one(method):
    frames = [frame(*start, noise=0.1) for start in STARTS]
    result = run(*frames, method=method)
    assert rmse(result.data, truth()) < 0.8 * rmse(run(frames[0], method=method).data, truth())
    np.testing.assert_allclose([each["shift"] for each in found(result)], np.divide(STARTS[1:], 4), atol=0.05)


@both
@needs_real_data
def test_four_noisy_frames_of_a_real_scene_beat_one(method):
    for folder in sorted(SCENES.iterdir()):
        fine = read_raster(folder / "thermal.tif")
        if min(fine.data.shape[1:]) >= SIDE + 32 and np.isfinite(truth(fine)).all():
            break
    frames = [frame(*start, noise=0.05, fine=fine) for start in STARTS]
    one, four = (rmse(run(*given, method=method).data, truth(fine)) for given in (frames[:1], frames))
    assert four < 0.8 * one


def test_a_large_shift_gain_and_offset_are_recovered():
    other = frame(9, -6)
    result = run(frame(), replace(other, data=1.1 * other.data - 27))
    (estimate,) = found(result)
    np.testing.assert_allclose(estimate["shift"], (2.25, -1.5), atol=0.05)
    assert estimate["gain"] == pytest.approx(1.1, abs=0.02)
    assert estimate["gain"] * 300 + estimate["offset"] == pytest.approx(303, abs=0.1)
    assert rmse(result.data, run(frame(), other).data) < 0.01


@both
def test_given_values_are_used_as_they_are(method):
    other = frame(2, 2)
    given = {"shifts": [[0.5, 0.5]], "method": method}
    scaled = run(frame(), replace(other, data=0.9 * other.data + 35), gains=[0.9], offsets=[35], **given)
    assert [found(scaled)[0][key] for key in ("shift", "gain", "offset")] == [(0.5, 0.5), 0.9, 35]
    np.testing.assert_allclose(scaled.data, run(frame(), other, offsets=[0], **given).data, atol=2e-3)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("kind", [BackProjection, POCS])
def test_each_sample_of_a_batch_keeps_its_own_shifts_frames_and_iterations(kind):
    samples = [
        [frame(), frame(1, 2), frame(2, -1)],
        [frame(noise=0.5), frame(-2, 1, noise=0.5), frame(6, 3, noise=0.5)],
        [frame(), frame(fine=ground(1)), frame(-1, -1)],
        [frame(), frame(fine=ground(1)), frame(fine=ground(2))],
    ]
    first, *others = torch.as_tensor(np.array([[each.data for each in own] for own in samples])).float().unbind(1)
    method = kind(4, law="t4")
    together, operations = counted(method, first, frames=others)
    alone = [counted(method, first[i, None], frames=[each[i, None] for each in others]) for i in range(4)]
    torch.testing.assert_close(together, torch.cat([image for image, _ in alone]), atol=2e-3, rtol=0)
    assert operations <= 1.6 * alone[0][1]


def test_back_projection_is_the_papers_iteration():
    """Against Irani and Peleg's update written out in numpy, with no blur and shifts of whole fine pixels."""
    first, other = frame(), frame(2, 2)
    options = {"shifts": [[0.5, 0.5]], "offsets": [0], "sigma": 0, "law": "linear"}
    image = run(first, other, iterations=0, **options).data[0].astype(float)
    for _ in range(3):
        update = np.kron(first.data[0] - block_mean(image, 4, 1), np.ones((4, 4)))
        update[2:-2, 2:-2] += np.kron(other.data[0, :-1, :-1] - block_mean(image[2:-2, 2:-2], 4, 1), np.ones((4, 4)))
        image += update / 2
    inner = np.s_[16:-16, 16:-16]
    np.testing.assert_allclose(run(first, other, iterations=3, **options).data[0][inner], image[inner], atol=2e-3)


def test_pocs_stops_at_its_threshold_and_range():
    first = frame()
    misfit = np.abs(block_mean(run(first, method="pocs", threshold=0.2, iterations=60).data, 4) - first.data)
    assert misfit.max() == pytest.approx(0.2, abs=0.01)
    unmoved = run(first, method="pocs", threshold=50).data
    np.testing.assert_allclose(unmoved, run(first, method="bicubic").data, atol=1e-3)

    bounds = float(first.data.min()) - 0.1, float(first.data.max()) + 0.1
    free, held = (run(first, method="pocs", threshold=0, iterations=60, bounds=b).data for b in (None, bounds))
    drifts = [np.abs(block_mean(image, 4) - first.data).max() for image in (held, free.clip(*bounds))]
    assert bounds[0] - 1e-3 < held.min() < held.max() < bounds[1] + 1e-3
    assert drifts[0] < 0.5 * drifts[1]


@both
def test_a_declared_psf_is_undone(method):
    frames = [frame(*start, blur=2.0) for start in STARTS]
    blind, told = (rmse(run(*frames, method=method, psf=psf).data, truth()) for psf in (None, 0.5))
    assert told < 0.9 * blind


@both
def test_frames_on_other_grids_help_and_tiles_leave_no_trace(method):
    first = holed(frame(), np.s_[9:12, 9:13])
    others = holed(observe(ground(), 135.0, SINUSOIDAL), np.s_[20:24, 30:35]), observe(ground(), 100.0)
    whole, tiled = (run(first, *others, method=method, tile=tile) for tile in (4096, 45))
    np.testing.assert_allclose(tiled.data, whole.data, atol=1e-3, rtol=0)
    assert np.array_equal(np.isnan(whole.data), np.isnan(first.data).repeat(4, 1).repeat(4, 2))
    assert rmse(whole.data, truth()) < 0.8 * rmse(run(first, method=method).data, truth())
    assert np.abs([each["shift"] for each in found(whole)]).max() < 0.05


@both
def test_the_blocks_of_the_fit_leave_no_seams(method, monkeypatch):
    frames = [frame(*start, noise=0.1) for start in STARTS[:3]]
    whole = run(*frames, method=method).data
    monkeypatch.setattr(reconstruction, "_BLOCK", 33)
    np.testing.assert_allclose(run(*frames, method=method).data, whole, atol=5e-3, rtol=0)


@both
def test_25_km_to_1_km_in_degrees(method):
    fine = Raster(world((400, 400)).temperature.data, Affine(0.01, 0, -100, 0, -0.01, 40), "EPSG:4326", unit="K")
    place = fine.transform * Affine.scale(25)
    first, other = (
        Raster(block_mean(fine.data[:, at : at + 375, at : at + 375], 25), place, fine.crs, unit="K") for at in (0, 12)
    )
    one, two, cubic = (
        sharpnet.sharpen(first, frames=frames, factor=25, method=name, progress=False).to_raster()
        for frames, name in (((), method), (other, method), ((), "bicubic"))
    )
    assert two.transform.almost_equals(fine.transform)
    errors = [rmse(result.data, fine.data[:, :375, :375]) for result in (two, one, cubic)]
    assert errors == sorted(errors)
    assert np.abs(block_mean(one.data, 25) - first.data).max() < (0.2 if method == "pocs" else 0.1)


@both
@pytest.mark.parametrize("fault", ["elsewhere", "cloud", "flat"])
def test_a_frame_that_does_not_match_is_reported_and_left_out(method, fault):
    good, odd = [frame(*start) for start in STARTS[:3]], frame(3, 3, fine=ground(1 if fault == "elsewhere" else 0))
    if fault == "cloud":
        odd.data[:, 10:15, 10:15] -= 12
    elif fault == "flat":
        odd.data[:] = 300
    with pytest.warns(SharpnetWarning, match="Left out frame 2"):
        result = run(good[0], odd, *good[1:], method=method)
    assert "Left out frame 2" in result.summary
    assert [each["used"] for each in found(result)] == [False, True, True]
    np.testing.assert_array_equal(result.data, run(*good, method=method).data)


def test_min_match_of_zero_keeps_any_frame():
    assert found(run(frame(), frame(fine=ground(1)), min_match=0))[0]["used"]


def test_exact_conserves_the_first_frame_in_its_own_unit():
    first, other = frame(noise=0.3), frame(2, 2, noise=0.3)
    result = run(replace(first, data=first.data - 273.15, unit="C"), other, exact=True)
    assert np.abs(block_mean(result.data + 273.15, 4) - first.data).max() < 1e-3


@pytest.mark.parametrize("module", [BackProjection, POCS])
def test_tensors_take_frames_in_batches_and_bands_with_gradients(module):
    def stack(*starts):
        data = np.stack([frame(*start, fine=ground(seed)).data for seed, start in enumerate(starts)])
        return torch.tensor(np.concatenate([data, data + 5], 1), dtype=torch.float32)

    first, other, method = stack((0, 0), (0, 0)), stack((2, 2), (-1, 2)).requires_grad_(), module(4, law="t4")
    out = method(first, frames=[other])
    torch.testing.assert_close(out[1:, 1:], method(first[1:, 1:], frames=[other[1:, 1:]]), atol=1e-3, rtol=0)
    assert rmse(out[1, :1].detach(), truth(ground(1))) < 0.9 * rmse(method(first)[1, :1], truth(ground(1)))
    out[..., 40, 40].sum().backward()
    assert (other.grad.abs().sum((2, 3)) > 0.1).all()
    with pytest.raises(SharpnetError, match="Frame 2 has shape"):
        method(first, frames=[other[..., 1:]])


@both
def test_frames_stay_on_their_device(method):
    frames = frame(), frame(2, 1), observe(ground(), 135.0, SINUSOIDAL)
    with DeviceGuard():
        guarded = run(*frames, method=method, device=PRETEND)
    np.testing.assert_allclose(guarded.data, run(*frames, method=method).data, atol=2e-3)


def test_the_command_records_its_frames_and_never_overwrites_one(tmp_path):
    first, *others = (save(frame(*start), tmp_path / f"{n}.tif") for n, start in enumerate(STARTS[:3]))
    command = [first, "--frame", others[0], "--frame", others[1], "--factor", "4", "-o"]
    done = CliRunner().invoke(sharpen, [*command, str(tmp_path / "out.tif"), "--save-model", str(tmp_path / "m.json")])
    assert done.exit_code == 0, done.output
    assert "1.tif: shifted +0.2" in done.output
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.tags()["SHARPNET_METHOD"] == "backprojection"
        assert json.loads(file.tags()["SHARPNET_INPUTS"])["frames"] == others

    before = Path(others[1]).read_bytes()
    assert isinstance(CliRunner().invoke(sharpen, [*command, others[1]]).exception, SharpnetError)
    assert Path(others[1]).read_bytes() == before


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"method": "atpk"}, "atpk takes no frames"),
        ({}, {"shifts": [[0, 0], [1, 1]]}, "shifts has 2 item"),
        ({}, {"shifts": [0.5, 0.5]}, "option shifts"),
        ({}, {"shifts": [[500, 0]]}, "in coarse pixels"),
        ({}, {"gains": [0]}, "above 0"),
        ({}, {"iterations": -1}, "iterations is -1"),
        ({}, {"method": "pocs", "step": 2}, "do not converge"),
        ({}, {"method": "pocs", "threshold": -1}, "0 or more"),
        ({"data": np.full((2, 32, 32), 300.0)}, {}, "frame 2 has 2 band"),
        ({"data": np.full((1, 32, 32), 0.2), "unit": "albedo"}, {}, "reads as albedo"),
        ({"data": np.full((1, 32, 32), np.nan)}, {}, "no valid pixels"),
        ({"transform": Affine(120, 0, 300_000, 0, -120, 1_000_000)}, {}, "does not overlap"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(SharpnetError, match=message):
        run(frame(), replace(frame(2, 2), **change), **options)
