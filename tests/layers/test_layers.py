"""The public layers and losses, against block means, torch's losses and finite differences."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scenes import block_mean

from sharpnet import SharpnetError, layers
from sharpnet.methods.module_adapter import ModuleAdapter
from sharpnet.pipeline.tiling import Prediction

ERROR_LOSSES = [layers.MSELoss, layers.MAELoss, layers.HuberLoss, layers.LogRMSELoss, layers.GradientLoss]


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize(("law", "power"), [("t4", 4), ("linear", 1)])
def test_degrade_is_the_block_mean_and_conserve_restores_it(law, power):
    fine, coarse = 300 + 5 * noise(2, 2, 24, 32), 290 + 5 * noise(2, 2, 6, 8, seed=1)
    np.testing.assert_allclose(layers.Degrade(4, law=law)(fine), block_mean(fine, 4, power), atol=1e-4)
    np.testing.assert_allclose(block_mean(layers.Conserve(4, law=law)(fine, coarse), 4, power), coarse, atol=1e-3)


def test_gaps_stay_gaps_and_spoil_no_gradient():
    fine, coarse = 300 + noise(1, 2, 16, 16), 300 + noise(1, 2, 4, 4, seed=1)
    fine[0, 0, :4, :3] = coarse[0, 1, 2, 2] = torch.nan
    fine.requires_grad_()
    assert layers.Degrade(4)(fine).isnan().nonzero().tolist() == [[0, 0, 0, 0]]
    conserved = layers.Conserve(4, law="t4")(fine, coarse)
    assert torch.equal(conserved.isnan(), fine.isnan())
    (conserved.nansum() + layers.ConservationLoss(4, law="t4")(fine, coarse)).backward()
    assert fine.grad.isfinite().all()


def test_conserve_leaves_no_blocks():
    coarse = torch.arange(8.0).expand(1, 1, 8, 8)
    steps = layers.Conserve(4)(torch.zeros(1, 1, 32, 32), coarse).diff(dim=-1)[..., 8:-8]
    assert steps.max() < 0.5  # A ramp has steps of 0.25, and blocks have steps of 1.


@pytest.mark.parametrize("options", [{"factor": 2, "law": "t4"}, {"factor": 2.5}])
def test_the_sensors_gradients_match_finite_differences(options):
    side = round(4 * options["factor"])
    fine, coarse = (300 + noise(1, 1, side, side)).requires_grad_(), (300 + noise(1, 1, 4, 4)).requires_grad_()
    assert torch.autograd.gradcheck(layers.Degrade(**options), fine, fast_mode=True)
    assert torch.autograd.gradcheck(layers.Conserve(**options), (fine, coarse), fast_mode=True)


def test_autocast_changes_nothing():
    fine, coarse = 300 + noise(1, 1, 16, 16).float(), 300 + noise(1, 1, 4, 4).float()

    def run():
        return layers.Degrade(4, law="t4", psf=0.4)(fine), layers.Conserve(4, law="t4")(fine, coarse)

    with torch.autocast("cpu", torch.bfloat16):
        mixed = run()
    torch.testing.assert_close(mixed, run(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("ours", "theirs"), list(zip(ERROR_LOSSES, [F.mse_loss, F.l1_loss, F.huber_loss], strict=False))
)
def test_losses_equal_torchs_on_the_pixels_that_count(ours, theirs):
    result, truth, mask = noise(2, 1, 8, 8), noise(2, 1, 8, 8, seed=1), noise(2, 1, 8, 8, seed=2) > 0
    torch.testing.assert_close(ours()(result, truth, mask), theirs(result[mask], truth[mask]))


@pytest.mark.parametrize("loss", ERROR_LOSSES)
def test_a_gap_counts_like_a_cropped_row(loss):
    result, truth = noise(2, 1, 8, 8).requires_grad_(), noise(2, 1, 8, 8, seed=1)
    truth[..., 0, :] = torch.nan
    found = loss()(result, truth)
    torch.testing.assert_close(found, loss()(result[..., 1:, :], truth[..., 1:, :]))
    found.backward()
    assert result.grad.isfinite().all()
    assert not result.grad[..., 0, :].any()


@pytest.mark.parametrize("network", [layers.UNet, layers.ResidualCNN])
@pytest.mark.parametrize("factor", [3, 4])
def test_a_baselines_halo_makes_tiles_equal_the_whole(network, factor):
    torch.manual_seed(0)
    module = network(factor=factor, width=4)
    torch.nn.init.normal_(module.last.weight)
    method = ModuleAdapter(module, standardise=True, exact=True).double()
    scene = method.scene(noise(1, 1, 45, 7), noise(1, 1, 45 * factor, 7 * factor))
    with torch.no_grad():
        fitted = [(scene, method.fit(scene))]
        whole, tiled = (
            torch.cat(
                [bands[0]["value"] for _, bands in Prediction(method, fitted, scene.footprint.fine, tile=side)], 2
            )
            for side in (512, 29)
        )
    torch.testing.assert_close(tiled, whole)


def test_shapes_that_do_not_fit_are_named():
    with pytest.raises(SharpnetError, match="cropped to whole coarse pixels"):
        layers.Degrade(4)(torch.zeros(1, 1, 10, 8))
    with pytest.raises(SharpnetError, match="fine has shape"):
        layers.Conserve(4)(torch.zeros(1, 1, 8, 8), torch.zeros(1, 1, 3, 3))
