"""A convolution with the sum and the ReLU that follow it, in one pass over the image where the CPU allows that."""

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


def _can_fuse(image: Tensor, *others: Tensor | None) -> bool:
    """Tell whether oneDNN's fused kernels apply. They need an x86 processor, and give no gradients."""
    return (
        image.device.type == "cpu"
        and (image.dtype == torch.float32 or (image.dtype == torch.bfloat16 and has_bfloat16()))
        and torch.backends.mkldnn.is_available()
        and torch.backends.cpu.get_cpu_capability().startswith("AVX")
        and not (torch.is_grad_enabled() and any(each is not None and each.requires_grad for each in (image, *others)))
    )
