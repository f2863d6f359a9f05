"""The engine of example-based super-resolution: a library of patch pairs, and one enlargement by matching them.

Each coarse pixel is a node. Its key is the square of coarse pixels around it, without their mean and contrast. Its
value is the fine detail that interpolation misses, inside it and on a rim that overlaps its neighbours.
"""

import math
from collections.abc import Iterable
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
_SAMPLED = 4096  # The most examples that typical contrast is measured on.


class Cuts(NamedTuple):
    """Matching crops of coarse (cut, set, y, x) and fine (cut, set, y * factor, x * factor) anomalies.

    Gaps are NaN. A database has one set. With several, each serves one sample of a batch.
    """

    coarse: Tensor
    fine: Tensor


@dataclass(frozen=True)
class Search:
    """The settings of the search among candidates. `sharpnet.methods.ExampleSRR` describes each."""

    candidates: int
    iterations: int
    matching: Matching
    beta: float
    trust: float = 1.0
    """A factor on the examples' detail under soft matching. At 0 there is no search."""


class Library(nn.Module):
    """The examples in a set of image crops: one for each coarse pixel that is clear throughout.

    With ``linear``, the part of the detail that one linear filter of the patch explains joins the interpolation, and
    the examples hold the rest. With ``strict``, the pixel's neighbours must be clear too.
    """

    patches: Tensor
    """(set, example, patch * patch): the coarse pixels around each example, less their mean."""
    details: Tensor
    """(set, example, side, side): the fine detail that interpolation misses in each example."""
    usable: Tensor
    """(set, example): False for the zeros that pad a set to the length of the longest."""
    filter: Tensor
    """(set, patch * patch, factor * factor): the linear filter from a patch to its detail."""
    owners: Tensor
    """(set, example): the index of the crop that each example comes from."""

    def __init__(self, cuts: list[Cuts], factor: int, patch: int, linear: bool, strict: bool = False) -> None:
        super().__init__()
        self.factor, self.patch, self.radius = factor, patch, max(patch // 2, _CUBIC_RADIUS)
        sets, side = cuts[0].coarse.shape[1], factor + 2 * RIM
        cuts = [Cuts(*(image.transpose(0, 1).flatten(0, 1)[:, None] for image in part)) for part in cuts]
        filled = [self.fill(part.coarse) for part in cuts]
        clear = [F.pixel_unshuffle(part.fine, factor).isfinite().all(1) & part.coarse[:, 0].isfinite() for part in cuts]
        if strict:  # A patch that is mostly filled in has no contrast, by which its detail would be divided.
            gaps = (F.pad(part.coarse.isnan().float(), [1] * 4, value=1) for part in cuts)
            clear = [used & (F.max_pool2d(gap, 3, 1)[:, 0] == 0) for used, gap in zip(clear, gaps, strict=True)]

        usable = torch.cat([used.reshape(sets, -1) for used in clear], 1)
        self.counts: list[int] = usable.sum(1).tolist()
        """The number of examples in each set."""
        order = (~usable).sort(dim=1, stable=True).indices[:, : max(*self.counts, 1)]
        self.register_buffer("usable", usable.gather(1, order), persistent=False)
        self.register_buffer("owners", order // clear[0][0].numel(), persistent=False)

        def examples(parts: Iterable[Tensor], size: int) -> Tensor:
            every = torch.cat([part.reshape(sets, -1, size) for part in parts], 1)
            return every.gather(1, order[..., None].expand(-1, -1, size)) * self.usable[..., None]

        def missed(part: Cuts, image: Tensor) -> Tensor:
            detail = (part.fine - self.interpolate(image)).nan_to_num()  # So interpolation fills the gaps.
            return F.pad(detail, [RIM] * 4, mode="replicate")[:, 0].unfold(1, side, factor).unfold(2, side, factor)

        def details() -> Tensor:
            return examples(map(missed, cuts, filled), side**2).unflatten(2, (side, side))

        self.register_buffer("patches", examples(map(self.around, filled), patch**2), persistent=False)
        self.register_buffer("filter", self.patches.new_zeros(sets, patch**2, factor**2), persistent=False)
        if linear:
            self.filter = _regress(self.patches, details()[..., RIM:-RIM, RIM:-RIM].flatten(2), self.usable)
        self.register_buffer("details", details(), persistent=False)

    def __len__(self) -> int:
        return max(self.counts)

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
        return cubic + F.pixel_shuffle(_by_set(self.around(image), self.filter).movedim(3, 1), self.factor)


class Metric(nn.Module):
    """The parameters that training tunes: how patches are compared, and how much weight the examples get.

    ``embedding`` is a (patch * patch, patch * patch) matrix, or one such for each set of a library.
    """

    def __init__(self, embedding: Tensor) -> None:
        super().__init__()

        def scalar(value: float) -> nn.Parameter:
            return nn.Parameter(embedding.new_tensor(value))

        self.embedding = nn.Parameter(embedding)
        self.log_temperature = scalar(math.log(0.15))
        """Evidence falls by e over so much squared distance between keys, which have a length of 1."""
        self.log_coupling = scalar(math.log(0.1))
        self.horizon = scalar(1.0)
        """The squared distance beyond which examples fade out."""
        self.gain = scalar(1.0)
        self.requires_grad_(False)

    @classmethod
    def untuned(cls, library: Library) -> "Metric":
        """Return a starting metric: partly whitened patches, so texture counts like slope, with tapered edges."""
        units = F.normalize(library.patches.double(), dim=2, eps=1e-9)
        variances, axes = torch.linalg.eigh(units.mT @ units / library.usable.sum(1).clamp_min(1)[:, None, None])
        whitening = axes * (variances[:, None].clamp_min(0) * library.patch**2 + 0.01) ** -_WHITENING @ axes.mT
        offsets = torch.arange(library.patch, device=units.device, dtype=units.dtype) - library.patch // 2
        taper = torch.exp(-0.5 * (offsets / (0.4 * library.patch)) ** 2)
        return cls((whitening * (taper * taper[:, None]).flatten()).float().squeeze(0)).to(units.device)

    @classmethod
    def plain(cls, library: Library) -> "Metric":
        """Return the metric of Li 2024: the distance between patches without their mean and contrast."""
        return cls(torch.eye(library.patch**2, device=library.patches.device))

    def keys(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        """Return the patches' search keys, of length 1, and the contrast (..., 1) that was divided out."""
        embedded = _by_set(patches, self.embedding.view(-1, *self.embedding.shape[-2:]))
        contrast = (embedded.square().sum(-1, keepdim=True) + _TINY).sqrt()
        return embedded / contrast, contrast


class Matcher:
    """A library made searchable under a metric. ``among`` (set, example) marks the examples to use; by default all."""

    def __init__(self, library: Library, metric: Metric, search: Search, among: Tensor | None = None) -> None:
        self.library, self.metric, self.search = library, metric, search
        self.reach = library.radius + search.iterations + RIM
        """The coarse pixels on every side that an enlargement uses up."""
        self.searches = bool(search.trust) and len(library) > search.candidates
        """Whether it looks for examples. Otherwise it only interpolates, and needs no index."""
        if not self.searches:
            return
        usable = library.usable if among is None else library.usable & among
        self._enough = (usable.sum(1) > search.candidates)[:, None, None, None]
        with torch.no_grad():
            keys, contrast = metric.keys(library.patches)
            self.index = Index(keys, usable)
            counts = library.usable.sum(1, keepdim=True)
            some = torch.arange(min(_SAMPLED, keys.shape[1]), device=keys.device) * (counts // _SAMPLED + 1)
            self._sets = torch.arange(len(keys), device=keys.device)[:, None]
            pick = self._sets, some.clamp_max(keys.shape[1] - 1)
            contrast = contrast[pick].masked_fill((some >= counts.clamp_min(1))[..., None], torch.nan)
            floor = _CONTRAST_FLOOR * contrast.nanmedian(1, keepdim=True).values
            spread = (library.details[pick].flatten(2) / contrast.hypot(floor)).square().nanmean((1, 2))
            self._floor, self._spread = (value.view(-1, 1, 1, 1, 1, 1) for value in (floor, (spread + _TINY).sqrt()))

    def __call__(self, image: Tensor, active: Tensor) -> Tensor:
        """Enlarge an image (batch, 1, y, x) without its outer ``radius`` pixels. Only ``active`` nodes get examples.

        Where the image is a part of a larger one, the result is final only ``reach`` pixels from the edge.
        """
        library, metric = self.library, self.metric
        smooth = library.interpolate(image)
        if not self.searches:
            return smooth
        active = trim(active, library.radius) * self._enough
        keys, contrast = metric.keys(library.around(image))
        layers = keys.movedim(3, 1), self._nearest(keys, active[:, 0] > 0).movedim(3, 1), active
        chosen = blockwise(self._choose, *layers, halo=self.search.iterations, size=_BLOCK).movedim(1, 3)
        return smooth + blend((chosen * contrast).unflatten(3, library.details.shape[2:]))

    def _nearest(self, keys: Tensor, asked: Tensor) -> Tensor:
        """Return the examples (batch, y, x, candidate) nearest to the keys that are ``asked``, and 0 elsewhere."""

        sets, wanted = len(self._sets), self.search.candidates + 1
        if keys.device.type != "cpu" or sets > 1:  # Picking out the keys would make the host wait for their count.
            found = self.index.search(keys.reshape(sets, -1, keys.shape[-1]), wanted, len(keys) // sets)[1]
            return found.view(*asked.shape, wanted) * asked[..., None]
        indices = torch.zeros(*asked.shape, wanted, dtype=torch.int64)
        indices[asked] = self.index.search(keys[asked][None], wanted, len(keys))[1][0]
        return indices

    def _choose(self, keys: Tensor, indices: Tensor, active: Tensor) -> Tensor:
        """Return each node's detail (batch, side * side, y, x), at a contrast of 1."""
        library, metric, search = self.library, self.metric, self.search
        keys, indices, active = keys.movedim(1, 3), indices.movedim(1, 3), active[:, 0]
        sets = self._sets[..., None, None]
        theirs, contrast = metric.keys(library.patches[sets, indices].to(keys.dtype))
        distance = (theirs - keys[..., None, :]).square().sum(-1)
        scale = contrast[..., :-1, :, None].hypot(self._floor.to(keys.dtype))
        details = library.details[sets, indices[..., :-1]].to(keys.dtype) / scale

        # Evidence falls to nothing at the first example that is left out, so the result is continuous in the image.
        temperature, nearest = metric.log_temperature.exp(), distance.amin(-1, keepdim=True)
        closeness = torch.exp((nearest - distance) / temperature)
        evidence = (closeness[..., :-1] - closeness[..., -1:]).clamp_min(0) + 1e-7
        total = evidence.sum(-1, keepdim=True)
        hard = search.matching == "hard"
        network = details / self._spread, active, metric.log_coupling.exp(), search.iterations, search.beta, hard
        belief = propagate(evidence / total, *network)
        if hard:
            weights = torch.zeros_like(belief).scatter(-1, belief.argmax(-1, keepdim=True), 1.0)
        else:
            alike = torch.sigmoid(total.log() + (metric.horizon - nearest) / temperature)
            weights = belief * search.trust * metric.gain * alike
        return ((weights * active[..., None])[..., None, :] @ details.flatten(-2))[..., 0, :].movedim(3, 1)


def trim(image: Tensor, margin: int) -> Tensor:
    """Cut ``margin`` pixels off every side of an image."""
    return image[..., margin : image.shape[-2] - margin, margin : image.shape[-1] - margin]


def _by_set(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Multiply vectors (batch, ..., n) by one matrix (1, n, m), or each equal part of the batch by its own."""
    product = vectors.reshape(len(matrices), -1, vectors.shape[-1]) @ matrices.to(vectors.dtype)
    return product.view(*vectors.shape[:-1], matrices.shape[-1])


def _regress(patches: Tensor, details: Tensor, usable: Tensor) -> Tensor:
    """Fit each set's linear filter from patches to details, weighted so that high contrast does not dominate."""
    energy = patches.square().mean(2, keepdim=True)
    typical = energy.sum(1, keepdim=True) / usable.sum(1).clamp_min(1)[:, None, None]
    weighted = (patches / (energy + typical + _TINY)).double().mT
    ridge = _RIDGE * torch.eye(patches.shape[2], device=patches.device, dtype=torch.float64)
    return torch.linalg.solve_ex(weighted @ patches.double() + ridge, weighted @ details.double())[0].to(patches.dtype)
