"""A Markov network of overlapping patches on a grid, solved by loopy belief propagation (Freeman 2002)."""

import torch
import torch.nn.functional as F
from torch import Tensor

RIM = 1
"""Pixels by which a patch reaches past its own cell on each side."""

_LINKS = ((0, 1), (1, 0), (1, 1), (1, -1))  # With their opposites, the eight neighbours.
_LEAST = 1e-3  # No pair is ruled out, so messages can be divided by and their product cannot underflow.


def propagate(
    evidence: Tensor, patches: Tensor, active: Tensor, coupling: Tensor, steps: int, beta: float = 2, best: bool = False
) -> Tensor:
    """Return each candidate's probability (batch, y, x, k) after ``steps`` rounds of belief propagation.

    Args:
        evidence: (batch, y, x, k), how well each candidate fits by itself. It sums to 1.
        patches: (batch, y, x, k, side, side), the candidates.
        active: (batch, y, x), 1 for the nodes that take part.
        coupling: Two candidates agree by ``exp(-coupling * r ** beta)``, with r their RMS difference in the overlap.
        steps: The number of synchronous rounds. Each looks one node further.
        beta: Under 2, a few large disagreements cost less than many small ones.
        best: Whether to pass maxima, which find the likeliest whole image, or sums, which give each node's marginal.
    """
    if not steps:
        return evidence
    links = []
    for down, right in _LINKS:
        here, there = zip(_ends(0), _ends(down), _ends(right), strict=True)
        cost = _disagreement(patches[here], patches[there], down, right)
        cost = cost if beta == 2 else (cost + 1e-6) ** (beta / 2)
        agreement = torch.exp(cost * (-coupling * active[here] * active[there])[..., None, None]) + _LEAST
        links += [(here, there, agreement, (down, right)), (there, here, agreement.mT, (-down, -right))]

    messages = [torch.ones_like(evidence)] * len(links)
    belief = evidence
    for _ in range(steps):
        sent = []
        for number, (source, _, agreement, step) in enumerate(links):
            own = (belief / messages[number ^ 1])[source]  # Without what the receiver said.
            message = (own[..., None] * agreement).amax(-2) if best else (own[..., None, :] @ agreement)[..., 0, :]
            message = message / (message * evidence[links[number][1]]).sum(-1, keepdim=True)
            sent.append(F.pad(message, (0, 0, *_padding(step[1]), *_padding(step[0])), value=1.0))
        messages, belief = sent, evidence
        for message in messages:
            belief = belief * message
        belief = belief / belief.sum(-1, keepdim=True)
    return belief


def blend(patches: Tensor) -> Tensor:
    """Join patches (batch, y, x, side, side) into one image (batch, 1, y * step, x * step), fading across overlaps."""
    _, height, width, side, _ = patches.shape
    step = side - 2 * RIM
    place = torch.arange(side, device=patches.device, dtype=patches.dtype) + 0.5
    fade = (torch.minimum(place, side - place) / (2 * RIM)).clamp_max(1)
    columns = (patches * fade * fade[:, None]).flatten(3).flatten(1, 2).mT
    return F.fold(columns, (height * step, width * step), side, padding=RIM, stride=step)


def _ends(step: int) -> tuple[slice, slice]:
    """Return the slices, along one axis, of the nodes that have a neighbour ``step`` further, and of those."""
    if step == 0:
        return slice(None), slice(None)
    first, last = slice(None, -1), slice(1, None)
    return (first, last) if step > 0 else (last, first)


def _padding(step: int) -> tuple[int, int]:
    return int(step > 0), int(step < 0)


def _disagreement(here: Tensor, there: Tensor, down: int, right: int) -> Tensor:
    """Return the mean squared difference (..., k, k) of two neighbours' candidates where they overlap."""

    def facing(step: int) -> slice:
        return slice(None) if step == 0 else slice(-2 * RIM, None) if step > 0 else slice(None, 2 * RIM)

    ours = here[..., facing(down), facing(right)].flatten(-2)
    theirs = there[..., facing(-down), facing(-right)].flatten(-2)
    squares = ours.square().sum(-1)[..., None] + theirs.square().sum(-1)[..., None, :]
    return (squares - 2 * ours @ theirs.mT).clamp_min(0) / ours.shape[-1]
