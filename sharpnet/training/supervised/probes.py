"""Trial runs of a network before it is trained. They find its mistakes early, and what it needs of its inputs."""

from typing import Any

import torch

from sharpnet.data.patches.datasets import Sample
from sharpnet.errors import SharpnetError, warn
from sharpnet.methods.module_adapter import BrokenModuleError, ModuleAdapter
from sharpnet.sharpener import Sharpener

_STEPS = (1, 2, 4, 8, 16, 32)  # In coarse pixels.


def uses_guides(method: Sharpener[Any], batch: Sample) -> bool:
    """Run a method on a batch, and tell whether its result depends on the guides. One that cannot learn is refused."""
    name = method.name if isinstance(method, ModuleAdapter) else type(method).__name__
    coarse, guides, mask = batch["coarse"][:2], batch["guides"][:2].clone().requires_grad_(), batch["mask"][:2]
    try:
        with torch.enable_grad():
            result = method.eval()(coarse, guides, mask)[mask.expand(-1, coarse.shape[1], -1, -1)].sum()
    except SharpnetError:
        raise
    except Exception as error:  # A user's network may raise anything.
        given = f"guides {tuple(guides.shape)}" if guides.shape[1] else "guides=None"
        raise BrokenModuleError(
            f"{name} failed on coarse {tuple(coarse.shape)} with {given} ({type(error).__name__}: {error}). "
            "Correct it, or name the channels that it takes in its config, like 'guides: [red, nir]'."
        ) from error
    inputs = [guides, *(parameter for parameter in method.parameters() if parameter.requires_grad)]
    gradients = torch.autograd.grad(result, inputs, allow_unused=True) if result.requires_grad else [None]
    if all(gradient is None for gradient in gradients[1:]):
        raise BrokenModuleError(f"No parameter of {name} gets a gradient. Unfreeze some, and use them in forward.")
    return gradients[0] is not None


def size_multiple(method: ModuleAdapter, batch: Sample) -> int:
    """Return the number of fine pixels that a network's sides must be a multiple of, as a U-Net's halvings demand."""
    factor, cells = round(float(batch["factor"][0])), batch["coarse"].shape[-1]
    if method.multiple_of > 1:
        return method.multiple_of
    for step in _STEPS:
        side = (cells // step | 1) * step
        coarse = torch.full((1, 1, side, side), float(batch["coarse"].nanmean()))
        try:
            with torch.no_grad():
                method(coarse, torch.zeros(1, batch["guides"].shape[1], side * factor, side * factor))
        except (RuntimeError, ValueError, AssertionError):
            continue
        return 1 if step == 1 else step * factor
    warn(f"{method.name} runs only on the size of its patches, so it will fail on scenes of other sizes.")
    return 1
