"""The fused convolution, against torch's separate steps in float64."""

import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

from sharpnet.ops.fused import add_doubled, convolve


@pytest.mark.parametrize("relu", [False, True])
@pytest.mark.parametrize("added", [False, True])
@pytest.mark.parametrize(("size", "layer"), [(3, (1, 3, 3)), (2, (2, 0, 1)), (1, (1, 0, 2))])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 0.1)])
def test_a_fused_convolution_equals_its_steps(relu, added, size, layer, dtype, tolerance):
    random = torch.Generator().manual_seed(0)
    parts = [torch.randn(shape, generator=random).to(dtype) for shape in [(2, 5, 12, 9), (7, 5, size, size), (7,)]]
    expected = F.conv2d(*(part.double() for part in parts), *layer)
    onto = torch.randn(expected.shape, generator=random).to(dtype) if added else None
    expected = expected + onto if added else expected
    found = convolve(*parts, *layer, onto=onto, relu=relu)
    torch.testing.assert_close(found.double(), expected.relu() if relu else expected, atol=tolerance, rtol=0)


def test_gradients_reach_an_added_image_alone():
    added = torch.tensor([[[[1.0, 1.0]]]], requires_grad=True)
    image, kernel = torch.tensor([[[[-3.0, 2.0]]]]), torch.ones(1, 1, 1, 1)
    convolve(image, kernel, torch.zeros(1), onto=added, relu=True).sum().backward()
    assert added.grad.flatten().tolist() == [0, 1]


@pytest.mark.parametrize(("top", "left", "shape"), [(0, 0, (8, 10)), (1, 0, (7, 9)), (1, 1, (6, 9))])
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 0.05)])
def test_doubling_equals_scipys_zoom(top, left, shape, gradients, dtype, tolerance):
    random = torch.Generator().manual_seed(0)
    small, onto = (torch.randn(2, 5, *size, generator=random).to(dtype) for size in [(4, 5), shape])
    doubled = ndimage.zoom(small.double().numpy(), (1, 1, 2, 2), order=1, mode="nearest", grid_mode=True)
    expected = (onto + torch.as_tensor(doubled)[..., top : top + shape[0], left : left + shape[1]]).relu()
    found = add_doubled(small.requires_grad_(gradients), onto, top, left)
    torch.testing.assert_close(found.double(), expected, atol=tolerance, rtol=0)
