"""Blurs against scipy's, on each of the paths that an image's size and layout choose."""

import numpy as np
import pytest
import torch
from device_guard import PRETEND, DeviceGuard
from scipy import ndimage

from sharpnet.footprint import Footprint
from sharpnet.grid import Window
from sharpnet.ops.filters import gaussian_blur, gaussian_taps
from sharpnet.ops.windows import add_into, crop


def blurred_by_scipy(image, sigma):
    def blur(values):
        return ndimage.gaussian_filter(values, sigma, mode="constant", truncate=3, axes=(2, 3))

    return torch.as_tensor(blur(image.double().numpy()) / blur(np.ones(image.shape))).float()


def noise(shape, layout):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)).contiguous(memory_format=layout)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("shape", [(3, 20), (3, 140), (41, 140)])
@pytest.mark.parametrize("sigma", [0.7, 2.0, 5.0])
def test_a_blur_counts_only_what_lies_inside_the_image(layout, shape, sigma):
    image = noise((2, 8, *shape), layout)
    torch.testing.assert_close(gaussian_blur(image, sigma), blurred_by_scipy(image, sigma))


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("side", [3, 13, 40])
def test_blurred_sums_over_tiles_add_up_to_those_of_the_blurred_image(layout, side):
    footprint, image = Footprint.nested((6, 7), 5), noise((2, 8, 30, 35), layout)
    total = torch.zeros(2, 8, 6, 7)
    for window in footprint.fine.tiles(side):
        view, padded = footprint.view(window, image), window.pad(4).clip(Window(0, 0, 30, 35))
        add_into(total, view.gather_blurred(crop(image, padded), padded, gaussian_taps(1.2)[0]), view.cells)
    torch.testing.assert_close(total / 25, torch.nn.functional.avg_pool2d(blurred_by_scipy(image, 1.2), 5))


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("sigmas", [[1.3], [0.6, 4.0], [9.0, 0.0]])
def test_a_gpus_blur_gives_each_sample_its_own_width(sigmas, layout):
    image = noise((2, 3, 21, 34), layout)
    with DeviceGuard():
        found = gaussian_blur(image.to(PRETEND), sigmas).cpu()
    for sample, sigma in enumerate(np.broadcast_to(sigmas, 2)):
        np.testing.assert_allclose(found[sample, None], blurred_by_scipy(image[sample, None], sigma), atol=1e-5)
