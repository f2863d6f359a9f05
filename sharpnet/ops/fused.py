"""Layers with the sum and the ReLU that follow them, in one pass over the image where the CPU allows that."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor


@cache
def has_bfloat16() -> bool:
    """Tell whether the CPU multiplies bfloat16 in hardware, which doubles a convolution's speed."""
    found = torch.cpu.get_capabilities()
    return any(found.get(name) for name in ("avx512_bf16", "amx_bf16"))


def convolve(
    image: Tensor,
    kernel: Tensor,
    bias: Tensor,
    stride: int = 1,
    padding: int = 0,
    dilation: int = 1,
    *,
    onto: Tensor | None = None,
    relu: bool = False,
) -> Tensor:
    """Convolve as ``torch.nn.functional.conv2d`` does, add ``onto``, and apply a ReLU.

    Args:
        image: (batch, inputs, y, x).
        kernel: (outputs, inputs, size, size).
        bias: (outputs,).
        stride: The step between output pixels.
        padding: The zeros to add on every side.
        dilation: The step between the kernel's taps.
        onto: An image of the result's shape and type to add. It may be overwritten.
        relu: Whether to set negative values to zero at the end.

    Returns:
        (batch, outputs, y, x), with the channels side by side in memory.

    Examples:
        >>> image, kernel = torch.tensor([[[[-3.0, 2.0]]]]), torch.ones(1, 1, 1, 1)
        >>> convolve(image, kernel, torch.zeros(1), onto=torch.ones(1, 1, 1, 2), relu=True).tolist()
        [[[[0.0, 3.0]]]]
    """
    image = image.contiguous(memory_format=torch.channels_last)
    if not _can_fuse(image, kernel, bias, onto):
        out = F.conv2d(image, kernel, bias, stride, padding, dilation)
        out = out if onto is None else out.add_(onto)
        return out.relu_() if relu else out
    layer = kernel, bias, [padding] * 2, [stride] * 2, [dilation] * 2, 1
    if onto is None:
        return torch.ops.mkldnn._convolution_pointwise(image, *layer, "relu" if relu else "none", [], "")
    onto, last = onto.contiguous(memory_format=torch.channels_last), "relu" if relu else None
    return torch.ops.mkldnn._convolution_pointwise_.binary(onto, image, *layer, "add", 1.0, last, [], "")


def add_doubled(small: Tensor, onto: Tensor, top: int = 0, left: int = 0) -> Tensor:
    """Double an image's size by bilinear interpolation, add ``onto``, and apply a ReLU.

    ``onto`` may be overwritten. It starts at the row ``top`` and the column ``left`` of the doubled image.

    Examples:
        >>> add_doubled(torch.tensor([[[[-4.0, 4.0]]]]), torch.ones(1, 1, 1, 3), left=1).tolist()
        [[[[0.0, 3.0, 5.0]]]]
    """
    channels, height, width = onto.shape[1:]
    if not _can_fuse(small, onto):
        doubled = F.interpolate(small, scale_factor=2, mode="bilinear")
        if doubled.shape != onto.shape:
            doubled = doubled[..., top : top + height, left : left + width]
        return doubled.add_(onto).relu_()
    # Repeating each pixel and blurring by (1, 2, 1) is the same, and a convolution can do the rest.
    rows = (torch.arange(top - 1, top + height + 1) // 2).clamp(0, small.shape[2] - 1)
    cols = (torch.arange(left - 1, left + width + 1) // 2).clamp(0, small.shape[3] - 1)
    repeated = small.movedim(1, -1).index_select(2, cols).index_select(1, rows).movedim(-1, 1)
    taps = small.new_tensor([0.25, 0.5, 0.25])
    layer = taps.outer(taps).repeat(channels, 1, 1, 1), None, [0, 0], [1, 1], [1, 1], channels
    onto = onto.contiguous(memory_format=torch.channels_last)
    return torch.ops.mkldnn._convolution_pointwise_.binary(onto, repeated, *layer, "add", 1.0, "relu", [], "")


def _can_fuse(image: Tensor, *others: Tensor | None) -> bool:
    """Tell whether oneDNN's fused kernels apply. They need an x86 processor, and give no gradients."""
    return (
        image.device.type == "cpu"
        and (image.dtype == torch.float32 or (image.dtype == torch.bfloat16 and has_bfloat16()))
        and torch.backends.mkldnn.is_available()
        and torch.backends.cpu.get_cpu_capability().startswith("AVX")
        and not (torch.is_grad_enabled() and any(each is not None and each.requires_grad for each in (image, *others)))
    )
