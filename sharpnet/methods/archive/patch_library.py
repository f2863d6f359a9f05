"""The engine of example-based super-resolution: a library of patch pairs, and one enlargement by matching them.

Each coarse pixel is a node. Its key is the square of coarse pixels around it, without their mean and contrast. Its
value is the fine detail that interpolation misses, inside it and on a rim that overlaps its neighbours.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sharpnet.footprint import Footprint
from sharpnet.ops.belief_propagation import RIM, blend, propagate
from sharpnet.ops.filters import grow
from sharpnet.ops.neighbours import Index
from sharpnet.ops.windows import blockwise

Matching = Literal["soft", "hard"]

FACTORS = range(2, 6)
"""The factors that one enlargement can have."""

_CUBIC_RADIUS = 2
_RIDGE = 2.0  # In samples.
_WHITENING = 0.4  # The power of the covariance by which keys are divided: 0.5 whitens them in full.
_CONTRAST_FLOOR = 0.3  # Of the median. The detail of a flatter example is mostly noise, and is not scaled up further.
_TINY = 1e-12
_BLOCK = 96


class Cuts(NamedTuple):
    """Matching crops of coarse (n, 1, y, x) and fine (n, 1, y * factor, x * factor) anomalies, with NaN in gaps."""

    coarse: Tensor
    fine: Tensor


@dataclass(frozen=True)
class Search:
    """The settings of the search among candidates. `sharpnet.methods.ExampleSRR` describes each."""

    candidates: int
    iterations: int
    matching: Matching
    beta: float


class Library(nn.Module):
    """The examples in a set of image crops: one for each coarse pixel that is clear throughout.

    With ``linear``, the part of the detail that one linear filter of the patch explains joins the interpolation, and
    the examples hold the rest. With ``strict``, the pixel's neighbours must be clear too.
    """

    patches: Tensor
    """(example, patch * patch): the coarse pixels around each example, less their mean."""
    details: Tensor
    """(example, side, side): the fine detail that interpolation misses in each example."""
    filter: Tensor
    """(patch * patch, factor * factor): the linear filter from a patch to its detail."""
    owners: Tensor
    """(example,): the index of the crop that each example comes from."""

    def __init__(self, cuts: list[Cuts], factor: int, patch: int, linear: bool, strict: bool = False) -> None:
        super().__init__()
        self.factor, self.patch, self.radius = factor, patch, max(patch // 2, _CUBIC_RADIUS)
        filled = [self.fill(part.coarse) for part in cuts]
        clear = [F.pixel_unshuffle(part.fine, factor).isfinite().all(1) & part.coarse[:, 0].isfinite() for part in cuts]
        if strict:  # A patch that is mostly filled in has no contrast, by which its detail would be divided.
            gaps = (F.pad(part.coarse.isnan().float(), [1] * 4, value=1) for part in cuts)
            clear = [used & (F.max_pool2d(gap, 3, 1)[:, 0] == 0) for used, gap in zip(clear, gaps, strict=True)]
        patches = torch.cat([self.around(image)[used] for image, used in zip(filled, clear, strict=True)])
        self.register_buffer("patches", patches, persistent=False)
        self.register_buffer("filter", patches.new_zeros(patch**2, factor**2), persistent=False)

        def missed() -> Tensor:
            side, found = factor + 2 * RIM, []
            for part, image, used in zip(cuts, filled, clear, strict=True):
                detail = (part.fine - self.interpolate(image)).nan_to_num()  # So interpolation fills the gaps.
                found.append(F.pad(detail, [RIM] * 4, mode="replicate")[:, 0].unfold(1, side, factor))
                found[-1] = found[-1].unfold(2, side, factor)[used]
            return torch.cat(found)

        if linear and len(patches):
            self.filter = _regress(patches, missed()[:, RIM:-RIM, RIM:-RIM].flatten(1))
        self.register_buffer("details", missed(), persistent=False)
        self.register_buffer("owners", torch.cat([used.nonzero()[:, 0] for used in clear]), persistent=False)

    def __len__(self) -> int:
        return len(self.patches)

    def fill(self, coarse: Tensor) -> Tensor:
        """Return a coarse crop with its gaps filled, and with ``radius`` more pixels on every side."""
        valid = coarse.isfinite().to(coarse.dtype)
        return grow(F.pad(coarse.nan_to_num(), [self.radius] * 4), F.pad(valid, [self.radius] * 4), self.radius)

    def around(self, image: Tensor) -> Tensor:
        """Return the patches (batch, y, x, patch * patch) of an image that is padded by ``radius`` pixels."""
        inner = trim(image, self.radius - self.patch // 2)[:, 0]
        patches = inner.unfold(1, self.patch, 1).unfold(2, self.patch, 1).flatten(3)
        return patches - patches.mean(3, keepdim=True)

    def interpolate(self, image: Tensor) -> Tensor:
        """Enlarge an image that is padded by ``radius`` pixels, by cubic convolution and the linear filter."""
        footprint = Footprint.nested((image.shape[-2], image.shape[-1]), self.factor)
        cubic = trim(footprint.view(footprint.fine, image).cubic(image), self.radius * self.factor)
        return cubic + F.pixel_shuffle((self.around(image) @ self.filter.to(image.dtype)).movedim(3, 1), self.factor)


class Metric(nn.Module):
    """The parameters that training tunes: how patches are compared, and how much weight the examples get."""

    def __init__(self, embedding: Tensor, gain: float = 1.0) -> None:
        super().__init__()

        def scalar(value: float) -> nn.Parameter:
            return nn.Parameter(embedding.new_tensor(value))

        self.embedding = nn.Parameter(embedding)
        self.log_temperature = scalar(math.log(0.15))
        """Evidence falls by e over so much squared distance between keys, which have a length of 1."""
        self.log_coupling = scalar(math.log(0.1))
        self.horizon = scalar(1.0)
        """The squared distance beyond which examples fade out."""
        self.gain = scalar(gain)
        self.requires_grad_(False)

    @classmethod
    def untuned(cls, library: Library, gain: float = 1.0) -> "Metric":
        """Return a starting metric: partly whitened patches, so texture counts like slope, with tapered edges."""
        units = F.normalize(library.patches.double(), dim=1, eps=1e-9)
        variances, axes = torch.linalg.eigh(units.T @ units / max(len(units), 1))
        whitening = axes * (variances.clamp_min(0) * len(variances) + 0.01) ** -_WHITENING @ axes.T
        offsets = torch.arange(library.patch, device=units.device, dtype=units.dtype) - library.patch // 2
        taper = torch.exp(-0.5 * (offsets / (0.4 * library.patch)) ** 2)
        return cls((whitening * (taper * taper[:, None]).flatten()).float(), gain).to(units.device)

    def keys(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        """Return the patches' search keys, of length 1, and the contrast (..., 1) that was divided out."""
        embedded = patches @ self.embedding.to(patches.dtype)
        contrast = (embedded.square().sum(-1, keepdim=True) + _TINY).sqrt()
        return embedded / contrast, contrast


class Matcher:
    """A library made searchable under a metric. ``among`` lists the examples to use; by default all."""

    def __init__(self, library: Library, metric: Metric, search: Search, among: Tensor | None = None) -> None:
        self.library, self.metric, self.search, self.among = library, metric, search, among
        self.reach = library.radius + search.iterations + RIM
        """The coarse pixels on every side that an enlargement uses up."""
        with torch.no_grad():
            keys, contrast = metric.keys(library.patches if among is None else library.patches[among])
            self.index = Index(keys)
            self.candidates = min(search.candidates, len(keys) - 1)
            if self.candidates > 0:
                some = slice(None, None, len(keys) // 4096 + 1)
                details = library.details[some if among is None else among[some]].flatten(1)
                self.floor = _CONTRAST_FLOOR * contrast[some].median()
                self.spread = ((details / contrast[some].hypot(self.floor)).square().mean() + _TINY).sqrt()

    def __call__(self, image: Tensor, active: Tensor) -> Tensor:
        """Enlarge an image (batch, 1, y, x) without its outer ``radius`` pixels. Only ``active`` nodes get examples.

        Where the image is a part of a larger one, the result is final only ``reach`` pixels from the edge.
        """
        library, metric = self.library, self.metric
        smooth, active = library.interpolate(image), trim(active, library.radius)
        if self.candidates < 1:
            return smooth
        keys, contrast = metric.keys(library.around(image))
        layers = keys.movedim(3, 1), self._nearest(keys, active[:, 0] > 0).movedim(3, 1), active
        chosen = blockwise(self._choose, *layers, halo=self.search.iterations, size=_BLOCK).movedim(1, 3)
        return smooth + blend((chosen * contrast).unflatten(3, library.details.shape[1:]))

    def _nearest(self, keys: Tensor, asked: Tensor) -> Tensor:
        """Return the examples (batch, y, x, candidate) nearest to the keys that are ``asked``, and 0 elsewhere."""

        def search(queries: Tensor) -> Tensor:
            found = self.index.search(queries, self.candidates + 1)[1]
            return found if self.among is None else self.among[found]

        if keys.device.type != "cpu":  # Picking out the keys would make the host wait for their count.
            return search(keys.flatten(0, 2)).unflatten(0, asked.shape) * asked[..., None]
        indices = torch.zeros(*asked.shape, self.candidates + 1, dtype=torch.int64)
        indices[asked] = search(keys[asked])
        return indices

    def _choose(self, keys: Tensor, indices: Tensor, active: Tensor) -> Tensor:
        """Return each node's detail (batch, side * side, y, x), at a contrast of 1."""
        library, metric, search = self.library, self.metric, self.search
        keys, indices, active = keys.movedim(1, 3), indices.movedim(1, 3), active[:, 0]
        theirs, contrast = metric.keys(library.patches[indices].to(keys.dtype))
        distance = (theirs - keys[..., None, :]).square().sum(-1)
        scale = contrast[..., :-1, :, None].hypot(self.floor.to(keys.dtype))
        details = library.details[indices[..., :-1]].to(keys.dtype) / scale

        # Evidence falls to nothing at the first example that is left out, so the result is continuous in the image.
        temperature, nearest = metric.log_temperature.exp(), distance.amin(-1, keepdim=True)
        closeness = torch.exp((nearest - distance) / temperature)
        evidence = (closeness[..., :-1] - closeness[..., -1:]).clamp_min(0) + 1e-7
        total = evidence.sum(-1, keepdim=True)
        hard = search.matching == "hard"
        network = details / self.spread, active, metric.log_coupling.exp(), search.iterations, search.beta, hard
        belief = propagate(evidence / total, *network)
        if hard:
            weights = torch.zeros_like(belief).scatter(-1, belief.argmax(-1, keepdim=True), 1.0)
        else:
            weights = belief * metric.gain * torch.sigmoid(total.log() + (metric.horizon - nearest) / temperature)
        return ((weights * active[..., None])[..., None, :] @ details.flatten(-2))[..., 0, :].movedim(3, 1)


def trim(image: Tensor, margin: int) -> Tensor:
    """Cut ``margin`` pixels off every side of an image."""
    return image[..., margin : image.shape[-2] - margin, margin : image.shape[-1] - margin]


def _regress(patches: Tensor, details: Tensor) -> Tensor:
    """Fit the linear filter from patches to details, weighted so that high-contrast patches do not dominate."""
    energy = patches.square().mean(1, keepdim=True)
    weighted = (patches / (energy + energy.mean() + _TINY)).double()
    ridge = _RIDGE * torch.eye(patches.shape[1], device=patches.device, dtype=torch.float64)
    return torch.linalg.solve(weighted.T @ patches.double() + ridge, weighted.T @ details.double()).to(patches.dtype)
