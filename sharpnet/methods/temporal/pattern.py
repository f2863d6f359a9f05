"""A day's fine pattern, from the references and the guides, and its expected error."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.footprint import PSF
from sharpnet.grid import Window
from sharpnet.methods.regression.trend import weigh_by_cover
from sharpnet.methods.sensor.scene_sample import ramp, to_numpy
from sharpnet.methods.temporal.bias import Pair
from sharpnet.methods.temporal.calibration import Calibration, bands, bands_reach
from sharpnet.methods.temporal.guide_terms import GuideTerms
from sharpnet.methods.temporal.prepared import PreparedReferences
from sharpnet.methods.temporal.roughness import Roughness, estimate_roughness, noise_variance
from sharpnet.methods.temporal.similarity import prior_weight, similarity
from sharpnet.methods.temporal.stack import ReferenceStack
from sharpnet.methods.temporal.weights import DETAIL, CoarseDetail, Weights, fit_weights, in_use, mean_factors, trust
from sharpnet.ops.analogues import WIDEST_DETAIL
from sharpnet.ops.device_copy import known_to_be_full
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius, like, per_sample
from sharpnet.ops.gaps import fade_into_gaps, fade_reach
from sharpnet.ops.regression import combine, weighted_mean
from sharpnet.ops.translation import translate, translation_reach
from sharpnet.ops.windows import crop_extended
from sharpnet.regressors.samples import training_weight
from sharpnet.residuals import Kriged, Spread
from sharpnet.scene import Scene, Tile, Weighted
from sharpnet.scene.tile_cache import cached_layer

_ROUGH_DETAIL, _ROUGH_STIFFNESS = 1.4, 10.0  # A rough sensor is fitted on broader detail, and with less freedom.
_PERSISTENCE = 0.6  # The usual slope of a pattern on that of another date at the same hour and season.
_MOST_CONTRAST = 3.0  # How many times stronger than the coarse image suggests an unconfirmed pattern may be.
_MISSED = (0.3, 0.6)  # Correlations with a fine image of the same overpass, from a blind sensor to a seeing one.
_SMOOTHING, _NOISE_SMOOTHING = 0.9, 1.1  # Of the residual, in widths of the sensor.
_EDGE = (2.0,)  # The width over which the references fade into ground that none shows, in their own pixels.
_CHANGE_GAIN = 0.8  # The share of the fit's misfit that a pixel gains for each unit of `changeability`.
_HIDDEN_SHARE = 0.45  # The weight of the hidden dates' own error, against the one that follows from the day's misfit.
_BROAD_PER_COARSE = 3.7  # The variance of a pattern's widest detail, over that between neighbouring coarse pixels.
_FEW_CELLS = 5**2  # A fit on fewer than five coarse pixels does not show its own error.
_ROUGH_ERROR = 0.8  # The error variance that a rough sensor adds, over that of the residual's broad detail.


@dataclass(frozen=True)
class DayPattern:
    """The fit of a batch of coarse images of one band. Calling it gives a tile's value, before conservation."""

    scene: Scene
    stack: ReferenceStack
    shares: Tensor
    """(batch, n, 1, 1): each reference's weight."""
    roughness: Roughness
    calibrations: list[Calibration]
    unexplained: NDArray[np.float64]
    """(batch,): the share of the coarse detail that the references and the guides leave."""
    cells: list[int]
    pattern: Callable[[Window], Tensor]
    residual: Tensor
    """The coarse image less its mean and the pattern, without the sensor's noise and shift."""
    mean: Tensor
    spread: Spread
    variances: Tensor
    """(batch, 2, y, x): the error variance around each coarse pixel where a reference is clear, and where none is."""

    @classmethod
    def fit(
        cls, scene: Scene, prepared: PreparedReferences, guides: GuideTerms | None, left_out: Sequence[Collection[int]]
    ) -> "DayPattern":
        """Fit a scene with one band. The references in a sample's ``left_out`` count only if it has no other."""
        stack, traits, metric, batch = prepared.stack, prepared.traits, scene.footprint.metric, len(scene.coarse)
        mean, known = weighted_mean(scene.coarse, scene.valid), stack.known.expand_as(scene.valid)
        day = CoarseDetail((scene.coarse - mean) * scene.valid, training_weight(scene.valid, known), metric)
        shares, expected = _shares(scene, day, stack, left_out)
        used = in_use(shares)
        means = stack.means.chosen(used).expanded(batch)
        factors = mean_factors(means, shares[:, used], metric)

        overall = means.common + combine(factors, means.departures)
        declared = scene.footprint.psf.width if scene.known_psf else None
        contrast = (shares * stack.contrast).sum(1, keepdim=True)
        blind = np.array([_blindness(prepared.pairs_of(sample).values()) for sample in range(batch)])
        roughness = estimate_roughness(day, overall * contrast, known, expected, blind, declared)
        level, doubt = per_sample(roughness.level, mean), per_sample(roughness.doubt, mean)
        day = replace(day, width=(DETAIL + roughness.level * (_ROUGH_DETAIL - DETAIL)).tolist())
        layers = [means.common, means.departures, traits.means.expand(batch, -1, -1, -1)]
        shown = roughness.seen(torch.cat(layers, 1), known, metric)
        common, departures, trait_means = shown.split([each.shape[1] for each in layers], 1)
        seen = replace(means, common=common, departures=departures)
        terms = None if guides is None else roughness.seen(guides.means, scene.valid, metric)
        weights = fit_weights(day, seen, shares[:, used], trait_means, terms, 1 + level * _ROUGH_STIFFNESS)
        if roughness.doubt.any():
            slope = _persistent_slope(day, overall, shares, contrast) * per_sample(expected, mean)
            maps = torch.lerp(weights.maps, torch.cat([torch.ones_like(overall), factors], 1) * slope, doubt)
            weights = replace(weights, maps=maps, trait_slopes=weights.trait_slopes * (1 - doubt))

        def from_references(tile: Tile) -> Tensor:
            maps, on_traits = (crop_extended(each, tile.view.cells) for each in (weights.maps, weights.trait_slopes))
            return stack.combine(maps, used, tile) + traits.combine(on_traits, tile)

        sample = from_references(prepared.calibrator.tile)
        calibrations = prepared.calibrator(sample, shares, weights.unexplained * (1 - 0.5 * roughness.level))
        alone = None if guides is None or terms is None else guides.slopes_alone(terms, day.image)
        gains = like(np.array([each.gains for each in calibrations]), mean)[..., None, None]

        def compute(tile: Tile) -> Tensor:
            clear = stack.clear(tile.window)
            known = None if known_to_be_full(clear) else clear.clamp_max(1)
            pattern = combine(gains, bands(from_references(tile), stack.native, known))
            if len(stack) > 1:  # What the fit leaves lies mostly on ground that changes from date to date.
                left = tile.view.cubic(tile.cells(weights.left)) * (_CHANGE_GAIN * (1 - level))
                pattern = torch.addcmul(pattern, left, traits.changeability(tile.window))
            otherwise = torch.zeros_like(pattern)
            if guides is not None and alone is not None:
                joint, otherwise, finest = guides.trends(weights.guide_slopes, alone, tile)
                pattern = (
                    pattern + finest + joint * tile.view.sample(crop_extended(weights.guide_gain, tile.view.cells))
                )
            if known is None:
                return pattern
            return torch.lerp(otherwise + fade_into_gaps(pattern - otherwise, known, edge), pattern, known)

        edge = [width * stack.native for width in _EDGE]
        reach = max(bands_reach(stack.native), 0 if guides is None else guides.halo) + fade_reach(edge)
        pattern = cached_layer(scene, compute, (reach, reach), "Weighing references")
        residual, weight = _residual(scene, pattern, mean, roughness)
        variances = _variances(day, scene.valid, weights, calibrations, roughness, residual, contrast)
        residual = _denoised(replace(day, image=residual, weight=weight), roughness, declared or 0.0)
        spread = Kriged(5, quick=True).fit(residual, scene.valid, replace(scene.footprint, psf=PSF()))
        found = shares, roughness, calibrations, weights.unexplained, weight.sum((1, 2, 3)).long().tolist()
        return cls(scene, stack, *found, pattern, residual, mean, spread, variances)

    def __call__(self, tile: Tile) -> Tensor:
        return self.pattern(tile.window) + self.spread(self.residual, tile) + self.mean

    @property
    def halo(self) -> int:
        """How many fine pixels away `variance` and `covered` look."""
        return 2 * gaussian_radius(2 * self.stack.native)

    def covered(self, tile: Tile) -> Tensor:
        """Return how far each pixel of a tile rests on references, from 0 to 1."""
        known = self.stack.clear(tile.window).clamp_max(1)
        return torch.maximum(known, 2 * gaussian_blur(known, 2 * self.stack.native)).clamp_max(1)

    def variance(self, tile: Tile) -> Tensor:
        """Return the error variance on a tile. It is higher where the pattern is busy."""
        with_references, without = tile.view.sample(crop_extended(self.variances, tile.view.cells)).split(1, 1)
        pattern, width = self.pattern(tile.window), 2 * self.stack.native
        busy = gaussian_blur((pattern - gaussian_blur(pattern, width)).square(), width)
        busy = (busy / per_sample([0.5 * each.pattern_power + 1e-20 for each in self.calibrations], busy)).clamp_max(10)
        return torch.lerp(without, with_references * (0.7 + 0.3 * busy), self.covered(tile))


def _shares(
    scene: Scene, day: CoarseDetail, stack: ReferenceStack, left_out: Sequence[Collection[int]]
) -> tuple[Tensor, NDArray[np.float64]]:
    """Return the references' weights (batch, n, 1, 1), and how alike (batch,) their mean and the day should be."""
    times = [each.time for each in stack.references]
    alike, prior = (
        np.array([[measure(today, time, scene.reflective) for time in times] for today in scene.times])
        for measure in (similarity, prior_weight)
    )
    usable = np.array([[1e-9 if index in own else 1 for index in range(len(stack))] for own in left_out])
    shares = trust(day, stack.means, like(prior * usable, day.image)[..., None, None])
    return shares, (to_numpy(shares.flatten(1)) * alike).sum(1)


def _blindness(pairs: Collection[Pair]) -> float:
    """Return how surely, from 0 to 1, the coarse sensor missed the references' pattern on their own dates."""
    if not pairs:
        return 0.0
    correlation = np.average([pair.correlation for pair in pairs], weights=[pair.cells for pair in pairs])
    return 1 - float(ramp(correlation, *_MISSED))


def _persistent_slope(day: CoarseDetail, overall: Tensor, shares: Tensor, contrast: Tensor) -> Tensor:
    """Return the factor on the references' mean where the coarse image cannot tell it. More dates leave less noise."""
    dates = 1 / shares.square().sum(1, keepdim=True)
    broad = replace(day, width=2.0)
    most = _MOST_CONTRAST * (broad.power(broad.of(day.image)) / broad.power(broad.of(overall))).sqrt()
    return torch.minimum(contrast, most) * _PERSISTENCE * dates / (1 + (dates - 1) * _PERSISTENCE)


def _residual(
    scene: Scene, pattern: Callable[[Window], Tensor], mean: Tensor, roughness: Roughness
) -> tuple[Tensor, Tensor]:
    """Return the coarse image less the pattern as the sensor sees it, and a mask of the pixels that measure that."""
    footprint = scene.footprint
    offsets = np.linalg.solve(footprint.mapping.jacobian, roughness.shift.T).T.astype(float)

    def moved(tile: Tile) -> Weighted:
        return translate(pattern(tile.window) + mean, None, offsets)

    reach, blur = translation_reach(offsets), (roughness.width * footprint.ratio).tolist()
    seen, cover = scene.degrade(moved, (reach, reach), blur=blur, name="Fitting")
    return weigh_by_cover((scene.coarse - seen) * scene.valid, scene, cover), scene.valid * (cover > 0.5)


def _denoised(residual: CoarseDetail, roughness: Roughness, declared: float) -> Tensor:
    """Smooth a residual as far as it is a rough sensor's noise, and move it onto the references."""
    if not roughness.level.any():
        return residual.image
    broad = replace(residual, width=1.5)
    noise = noise_variance(residual.image, residual.weight) / broad.power(broad.of(broad.image))
    noisy = np.maximum(to_numpy(noise.flatten()), roughness.doubt).clip(max=1)
    width = (roughness.width + roughness.level * declared) * (_SMOOTHING + _NOISE_SMOOTHING * noisy)
    window, level = GaussianWindow(width.tolist(), residual.metric), weighted_mean(residual.image, residual.weight)
    weight = residual.weight + 1e-3  # Pixels at the fine grid's edge keep their own value.
    smooth = window((residual.image - level) * weight) / window(weight)
    return translate(smooth, None, -roughness.shift)[0] + level


def _variances(
    day: CoarseDetail,
    valid: Tensor,
    weights: Weights,
    calibrations: list[Calibration],
    roughness: Roughness,
    residual: Tensor,
    contrast: Tensor,
) -> Tensor:
    """Return the error variance (batch, 2, y, x) around each coarse pixel, with references and without."""
    window = GaussianWindow(1.0, day.metric)

    def local_power(detail: Tensor, among: CoarseDetail = day) -> Tensor:
        overall = among.power(detail)
        return overall + 0.6 * window.mean(detail.square() - overall, among.weight)

    def each_day(value: Callable[[Calibration], float]) -> Tensor:
        return per_sample([value(each) for each in calibrations], valid)

    clean = each_day(lambda own: own.error_per_misfit) * local_power(weights.misfit)
    # The references' own noise does not shrink with the day's misfit.
    share = each_day(lambda own: 0.0 if own.hidden_error is None else _HIDDEN_SHARE)
    clean = torch.lerp(clean, each_day(lambda own: own.hidden_error or 0.0), share)
    fine_per_coarse = each_day(lambda own: own.fine_per_coarse)
    # Where the sensor is to blame, the pattern is a guess at every scale, and the image's own detail is an error.
    broad = replace(day, width=WIDEST_DETAIL)
    guessed = (fine_per_coarse + _BROAD_PER_COARSE) * contrast**2 * (1 - _PERSISTENCE**2)
    guessed = guessed + local_power(broad.of(residual))
    confirmed = each_day(lambda own: own.error_per_pattern * own.pattern_power)
    rough = confirmed + per_sample(roughness.doubt, valid) * (guessed - confirmed)
    rough = rough + _ROUGH_ERROR * local_power(replace(day, width=1.5).of(residual))
    with_references = torch.lerp(clean, rough, per_sample(roughness.level, valid))

    whole = replace(day, weight=valid, width=DETAIL)
    without = (whole.power(whole.of(day.image)) + local_power(whole.of(residual), whole)) / 2
    without = without * fine_per_coarse
    cells = day.weight.sum((2, 3), keepdim=True)
    with_references = torch.lerp(with_references, without, _FEW_CELLS / (_FEW_CELLS + cells.square()))
    return torch.cat([with_references, torch.maximum(without, with_references)], 1).clamp_min(0)
