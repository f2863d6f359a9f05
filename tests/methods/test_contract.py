"""What every method in configs/method must do."""

import runpy
from contextlib import nullcontext
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest
import torch
from archives import trained_options
from device_guard import PRETEND, DeviceGuard, on_device
from hydra.utils import get_object
from locations import ROOT
from operations import counted, rounding_of
from scenes import ROLES, SINUSOIDAL, block_mean, holed, observe, rmse, tensors, world

import sharpnet
from sharpnet.config import catalog
from sharpnet.errors import SharpnetWarning
from sharpnet.methods.regression.forest import TreeSharpener
from sharpnet.methods.temporal.pair_fusion import PairFusion

TABLE_PAGE, table_row = itemgetter("PAGE", "row")(runpy.run_path(str(ROOT / "scripts" / "method_table.py")))

ALONE = "-alone"
"""A method that can do without the guides that it takes runs twice. Under this suffix it is not given them."""

CLASSES = {name: get_object(catalog.config(name)["_target_"]) for name in catalog.names()}

pytestmark = pytest.mark.parametrize(
    "name",
    [*CLASSES, *(n + ALONE for n, cls in CLASSES.items() if "guides" in cls.takes and "guides" not in cls.needs)],
)


def build(name, device="cpu", **options):
    own = name.removesuffix(ALONE)
    module = catalog.build(own, {"factor": 4, "law": "t4", "roles": ROLES, **quick_options(own), **options})
    if "references" in module.needs:
        module.register_forward_pre_hook(with_references, with_kwargs=True)
    if name != own:
        module.register_forward_pre_hook(lambda _, inputs: (inputs[0], None, *inputs[2:]))
    return module.to(device)


def sharpen(coarse, guides, method, **options):
    own = method.removesuffix(ALONE)
    if method != own:
        guides, options = [], options | {"like": guides[0]}
    if "references" in CLASSES[own].needs:
        options.setdefault("references", other_dates())
    return sharpnet.sharpen(coarse, guides, method=own, **quick_options(own), **options)


def quick_options(name):
    return {"radius": 4} if issubclass(CLASSES[name], PairFusion) else trained_options(name)


def other_dates():
    """Two images that share some of the first world's pattern. Each has its own cloud, and both hide one patch."""
    ground = world().temperature
    mixed = (replace(ground, data=0.4 * ground.data + 0.6 * world(seed=seed).temperature.data) for seed in (5, 6))
    clouds = np.s_[40:52, 5:22], np.s_[46:60, 15:30]
    return [holed(image, cloud) for image, cloud in zip(mixed, clouds, strict=True)]


def with_references(_, inputs, keywords):
    levels = inputs[0].detach().nanmean((0, 2, 3), keepdim=True)
    images = [torch.as_tensor(each.data[None]).to(levels.device) for each in other_dates()]
    return inputs, keywords | {"references": [image + (levels - levels[:, :1]) for image in images]}


def uses_guides(name, module):
    return "guides" in module.takes and not name.endswith(ALONE)


def cloudy_scene(grid):
    """Rasters with gaps in the coarse image and, elsewhere, in the guides."""
    land = world()
    coarse = land.coarse(4) if grid == "nested" else observe(land.temperature, 135.0, SINUSOIDAL)
    guides = [holed(land.guides, np.s_[9:23, 51:62], np.s_[40, 13]), land.elevation]
    return holed(coarse, np.s_[9:12, 9:13], np.s_[5, 14]), guides


def test_it_is_public_and_documented(name):
    name = name.removesuffix(ALONE)
    config, module = catalog.config(name), build(name)
    assert getattr(sharpnet.methods, type(module).__name__) is type(module)
    assert config["about"]["guided"] == ("guides" in module.needs)
    pages = (catalog.shipped("configs").parent / "docs" / "reference" / "methods").glob("*.md")
    assert any(f"`{name}`" in page.read_text(encoding="utf-8") for page in pages)


def test_the_table_of_batches_and_gradients_has_its_row(name):
    page = TABLE_PAGE.read_text(encoding="utf-8")
    assert table_row(name.removesuffix(ALONE)) in page.splitlines(), "Run: python scripts/method_table.py"


def test_shape_and_plausible_values(name, device):
    coarse, guides, truth = tensors(device=device)
    out = build(name, device)(coarse, guides)
    assert (out.shape, out.dtype, out.device) == (truth.shape, truth.dtype, truth.device)
    assert rmse(out.cpu(), truth.cpu()) < 1.5 * float(truth.std())
    assert abs(float(out.mean() - truth.mean())) < 0.3


def test_guides_shape_the_result_only_if_it_says_so(name, device):
    coarse, guides, _ = tensors(device=device)
    method = build(name, device)
    change = rmse(method(coarse, guides).cpu(), method(coarse, torch.full_like(guides, 0.3)).cpu())
    assert change > 0.5 if uses_guides(name, method) else change < 1e-3


def test_several_bands_give_as_many(name, device):
    coarse, guides, truth = tensors(device=device)
    out = build(name, device)(torch.cat([coarse, coarse + 5], 1), guides)
    assert out.shape == (1, 2, *truth.shape[2:])
    assert float((out[:, 1] - out[:, 0]).mean()) == pytest.approx(5, abs=0.1)


def test_a_constant_image_stays_constant(name, device):
    coarse, guides, _ = tensors(device=device)
    assert (build(name, device)(torch.full_like(coarse, 291.5), guides) - 291.5).abs().max() < 1e-3


def test_constant_unnamed_guides_do_no_harm(name, device):
    coarse, guides, truth = tensors(device=device)
    out = build(name, device, roles=None)(coarse, torch.full_like(guides[:, :2], 0.3))
    assert rmse(out.cpu(), truth.cpu()) < float(truth.std())
    assert out.isfinite().all()


@pytest.mark.parametrize(("law", "power"), [("t4", 4), ("linear", 1)])
def test_exact_conserves(name, device, law, power):
    coarse, guides, _ = tensors(device=device)
    out = build(name, device, law=law, exact=True)(coarse, guides)
    assert np.abs(block_mean(out.cpu(), 4, power) - coarse.cpu().numpy()).max() < 1e-3


def test_it_conserves_by_default_only_if_it_says_so(name, device):
    coarse, guides, _ = tensors(device=device)
    # On a clean sensor, nearest and the methods that estimate noise conserve without promising to. So add noise.
    coarse = coarse + torch.as_tensor(np.random.default_rng(0).normal(0, 1.5, coarse.shape), device=device).float()
    method = build(name, device)
    if method.conserves or name.endswith(ALONE):  # Without guides there is no estimate of the noise to allow for.
        assert np.abs(block_mean(method(coarse, guides).cpu(), 4) - coarse.cpu().numpy()).max() < 1e-3
    else:
        default, exact = (build(name, device, psf=0.4, **options)(coarse, guides) for options in ({}, {"exact": True}))
        assert rmse(default.cpu(), exact.cpu()) > 0.05


def test_exact_conserves_off_the_grid(name, device):
    coarse, guides = cloudy_scene("warped")
    result = sharpen(coarse, guides, method=name, exact=True, device=device).to_raster()
    gaps = np.abs(observe(result, 135.0, SINUSOIDAL).data - coarse.data)
    assert np.isfinite(gaps).sum() > 100
    assert np.nanmax(gaps) < 0.1


def test_what_is_masked_does_not_leak(name, device):
    coarse, guides, _ = tensors(device=device)
    method, mask = build(name, device), torch.ones_like(coarse)
    mask[..., 3:6, 7:12] = 0
    by_mask = method(coarse.masked_fill(mask == 0, 500.0), guides, mask)
    torch.testing.assert_close(by_mask, method(coarse.masked_fill(mask == 0, torch.nan), guides), equal_nan=True)
    assert torch.equal(by_mask.isnan(), (mask == 0).repeat_interleave(4, 2).repeat_interleave(4, 3))

    fine = torch.ones_like(guides[:, :1])
    fine[..., 10:25, 30:41] = 0
    out = method(coarse, guides, fine)
    assert torch.equal(out.isnan(), fine == 0)
    torch.testing.assert_close(
        out, method(coarse, guides.masked_fill(fine == 0, 9.0), fine), equal_nan=True, atol=1e-3, rtol=0
    )


def test_gaps_in_the_guides_get_values(name, device):
    coarse, guides, truth = tensors(device=device)
    guides[:, 2, 20:37, 30:49] = torch.nan
    out = build(name, device)(coarse, guides)
    assert out.isfinite().all()
    assert rmse(out[..., 20:37, 30:49].cpu(), truth[..., 20:37, 30:49].cpu()) < 1.5 * float(truth.std())


def test_a_batch_equals_a_loop_and_shares_its_operations_if_it_says_so(name, device):
    coarse, guides, _ = tensors((0, 1, 2, 3), device=device)
    coarse[1, :, 2:5, 3:9] = guides[2, :, 30:40, 11:30] = torch.nan
    coarse[2] += torch.as_tensor(np.random.default_rng(0).normal(0, 1, coarse.shape[1:]), device=device)
    method = build(name, device)
    together, operations = counted(method, coarse, guides)
    alone, own_operations = zip(*(counted(method, coarse[i, None], guides[i, None]) for i in range(4)), strict=True)
    torch.testing.assert_close(together, torch.cat(alone), atol=2e-3, rtol=0, equal_nan=True)
    assert (operations <= 1.6 * max(own_operations)) == method.batches


@pytest.mark.parametrize("grid", ["nested", "warped"])
def test_tiled_equals_untiled(name, device, grid):
    coarse, guides = cloudy_scene(grid)
    options = {"method": name, "device": device, "exact": True, "uncertainty": "standard_error" in build(name).layers}
    whole, tiled = (sharpen(coarse, guides, tile=tile, **options).data for tile in (4096, 27))
    assert np.isfinite(whole).mean() > 0.7
    np.testing.assert_allclose(tiled, whole, atol=rounding_of(name, device), rtol=0)


def test_a_rerun_gives_the_same_result(name, device):
    coarse, guides, _ = tensors(device=device)
    torch.manual_seed(1)
    first = build(name, device)(coarse, guides)
    torch.manual_seed(2)
    torch.testing.assert_close(
        build(name, device)(coarse, guides), first, atol=0 if device.type == "cpu" else 1e-3, rtol=0
    )


def test_gradients_match_finite_differences(name, device):
    method = build(name, device)
    coarse, guides, _ = (layer.double() for layer in tensors(device=device))
    coarse[..., 4, 5] = guides[..., 30:33, 40:44] = torch.nan
    rng = np.random.default_rng(0)
    probe = torch.as_tensor(rng.normal(size=guides[:, :1].shape), device=device)

    def loss(*inputs):
        return (method(*inputs).nan_to_num() * probe).sum()

    inputs = [coarse.requires_grad_(), guides.requires_grad_()]
    with nullcontext() if method.guide_gradients else pytest.warns(SharpnetWarning, match="no gradients to its guides"):
        gradients = torch.autograd.grad(loss(*inputs), inputs, allow_unused=True)
    reached = gradients[1] is not None and bool(gradients[1].any())
    assert reached == (uses_guides(name, method) and method.guide_gradients)
    assert gradients[0].abs().sum() > 0
    assert all(gradient.isfinite().all() for gradient in gradients if gradient is not None)
    for index in (0, 1) if method.differentiable else ():
        step = 1e-8 * torch.as_tensor(rng.normal(size=inputs[index].shape), device=device) * (100, 1)[index]
        with torch.no_grad():
            up, down = (loss(*(x + sign * step if i == index else x for i, x in enumerate(inputs))) for sign in (1, -1))
        expected = 0.0 if gradients[index] is None else float((gradients[index] * step).sum())
        assert float(up - down) / 2 == pytest.approx(expected, rel=1e-2, abs=1e-10)
        assert expected or not uses_guides(name, method)


def test_gradients_reach_frames_and_references_if_it_says_so(name, device):
    own, (coarse, guides, _) = name.removesuffix(ALONE), tensors(device=device)
    method = catalog.build(own, {"factor": 4, "roles": ROLES, **quick_options(own)}).to(device)
    others = {"frames": [coarse.roll(1, 3) + 1], **with_references(None, [coarse], {})[1]}
    for role in others.keys() & method.takes:
        images = [image.requires_grad_() for image in others[role]]
        out = method(coarse.requires_grad_(), guides if name == own else None, **{role: images})
        (gradient,) = torch.autograd.grad(out.nan_to_num().square().sum(), images[0], materialize_grads=True)
        assert gradient.isfinite().all()
        assert bool(gradient.any()) == method.extra_gradients


def test_it_stays_on_its_device(name, tf32):
    coarse, guides, _ = tensors((0, 1))
    coarse[0, :, 4, 5] = guides[1, :, 30:33, 40:44] = torch.nan
    rasters = cloudy_scene("warped")
    options = {"method": name, "layers": list(build(name).layers), "exact": True, "tile": 48}
    with DeviceGuard() as guard:
        out = build(name, PRETEND)(coarse.to(PRETEND), guides.to(PRETEND))
        assert on_device(out)
        out = out.cpu()
        from_files = sharpen(*rasters, device=PRETEND, **options)
    assert not guard.rounded + guard.slow
    torch.testing.assert_close(out, build(name)(coarse, guides), atol=2e-3, rtol=0, equal_nan=True)
    on_cpu = sharpen(*rasters, device="cpu", **options).data[0]
    np.testing.assert_array_equal(np.isnan(from_files.data[0]), np.isnan(on_cpu))
    # Off the grid, coarse means round differently on a device. That can cross the thresholds of two kinds of method.
    gaps = np.abs(from_files.data[0] - on_cpu)[np.isfinite(on_cpu)]
    if isinstance(build(name), TreeSharpener):  # One split changes, and all the tree below it.
        assert gaps.mean() < 0.02
    elif isinstance(build(name), PairFusion):  # A few pixels gain or lose a similar neighbour.
        assert (gaps > 2e-3).mean() < 1e-3
        assert gaps.max() < 0.03
    else:
        assert gaps.max() < 2e-3


def test_albedo_stays_within_its_range(name, device):
    land = world()
    albedo = replace(land.temperature, data=np.clip(4 * land.guides.data[3:4] - 0.8, 0.01, 0.99), unit="albedo")
    coarse = replace(land.coarse(4), data=block_mean(albedo.data, 4, 1), unit="albedo")
    others = {"references": [replace(albedo, data=0.8 * albedo.data)]} if "references" in build(name).needs else {}
    out = sharpen(coarse, [land.guides], method=name, device=device, **others).data
    assert out.min() >= 0
    assert out.max() <= 1
    assert rmse(out, albedo.data) < albedo.data.std()
