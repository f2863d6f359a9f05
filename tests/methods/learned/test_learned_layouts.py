"""Networks leave a pixel's channels side by side in memory. The fast paths for that must equal the plain ones."""

import numpy as np
import pytest
import torch
from scenes import SINUSOIDAL, observe, world
from scipy import ndimage

from sharpnet.footprint import Footprint
from sharpnet.grid import Window
from sharpnet.ops.filters import gaussian_blur, interleaved


def assert_same_in_both_layouts(function, shape):
    """The values and the gradients. Returns the image and the values."""
    rng = np.random.default_rng(0)
    plain = torch.tensor(rng.normal(size=(2, 9, *shape)), requires_grad=True)
    packed = plain.contiguous(memory_format=torch.channels_last)
    assert (interleaved(plain), interleaved(packed)) == (False, True)
    expected, found = function(plain), function(packed)
    torch.testing.assert_close(found, expected)
    probe = torch.tensor(rng.normal(size=expected.shape))
    torch.testing.assert_close(*(torch.autograd.grad(out, plain, probe)[0] for out in (found, expected)))
    return plain.detach().numpy(), found.detach().numpy()


@pytest.mark.parametrize("sigma", [0.7, 2.5, 9.0])
@pytest.mark.parametrize("shape", [(21, 34), (2, 40), (5, 1)])
def test_a_blur(sigma, shape):
    weight = np.random.default_rng(1).uniform(0.1, 1, (2, 1, *shape))
    image, found = assert_same_in_both_layouts(lambda x: gaussian_blur(x, sigma, torch.tensor(weight)), shape)
    total, count = (
        ndimage.gaussian_filter(part, (0, 0, sigma, sigma), mode="constant", truncate=3)
        for part in (image * weight, weight)
    )
    np.testing.assert_allclose(found, total / count, atol=1e-9)


def test_a_blur_of_its_own_for_each_sample():
    assert_same_in_both_layouts(lambda x: gaussian_blur(x, [0.7, 2.0]), (21, 34))


@pytest.mark.parametrize("window", [Window(0, 0, 64, 80), Window(5, 3, 42, 61), Window(9, 9, 11, 10)])
@pytest.mark.parametrize("margin", [0, 2])
@pytest.mark.parametrize("grid", ["nested", "fractional", "sheared"])
def test_a_sum_into_coarse_pixels(window, margin, grid):
    if grid == "sheared":
        fine = world().temperature
        footprint = Footprint.between(observe(fine, 135.0, SINUSOIDAL, samples=1).grid, fine.grid)
    else:
        footprint = Footprint.nested((16, 20), 4) if grid == "nested" else Footprint.nested((26, 32), 2.5)
    view = footprint.view(window, torch.zeros(1, dtype=torch.float64), margin)
    image, found = assert_same_in_both_layouts(view.gather, window.shape)
    np.testing.assert_allclose(found.sum((2, 3)), image.sum((2, 3)), atol=1e-5)
