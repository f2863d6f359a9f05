"""A day's fine pattern, from the references and the guides, and its expected error."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sharpnet.footprint import PSF
from sharpnet.grid import Window
from sharpnet.methods.regression.trend import weigh_by_cover
from sharpnet.methods.sensor.scene_sample import ramp
from sharpnet.methods.temporal.calibration import Calibration, bands, bands_reach
from sharpnet.methods.temporal.guide_terms import GuideTerms
from sharpnet.methods.temporal.prepared import PreparedReferences
from sharpnet.methods.temporal.roughness import Roughness, estimate_roughness, noise_variance
from sharpnet.methods.temporal.similarity import prior_weight, similarity
from sharpnet.methods.temporal.stack import ReferenceStack
from sharpnet.methods.temporal.weights import DETAIL, CoarseDetail, Weights, fit_weights, mean_factors, trust
from sharpnet.ops.analogues import WIDEST_DETAIL
from sharpnet.ops.device_copy import known_to_be_full
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius, like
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
    """The fit of one coarse image of one band. Calling it gives a tile's value, before conservation."""

    scene: Scene
    stack: ReferenceStack
    shares: Tensor
    """(1, n, 1, 1): each reference's weight."""
    roughness: Roughness
    calibration: Calibration
    unexplained: float
    """The share of the coarse detail that the references and the guides leave."""
    cells: int
    pattern: Callable[[Window], Tensor]
    residual: Tensor
    """The coarse image less its mean and the pattern, without the sensor's noise and shift."""
    mean: Tensor
    spread: Spread
    variances: Tensor
    """(1, 2, y, x): the error variance around each coarse pixel where a reference is clear, and where none is."""

    @classmethod
    def fit(
        cls, scene: Scene, prepared: PreparedReferences, guides: GuideTerms | None, left_out: Collection[int] = ()
    ) -> "DayPattern":
        """Fit a scene with one sample and one band. The references in ``left_out`` count only if there is no other."""
        stack, traits, metric = prepared.stack, prepared.traits, scene.footprint.metric
        mean = weighted_mean(scene.coarse, scene.valid)
        day = CoarseDetail((scene.coarse - mean) * scene.valid, training_weight(scene.valid, stack.known), metric)
        times = [each.time for each in stack.references]
        alike = like([similarity(scene.time, time, scene.reflective) for time in times], mean)[:, None, None]
        prior = like([prior_weight(scene.time, time, scene.reflective) for time in times], mean)
        usable = like([1e-9 if n in left_out else 1 for n in range(len(stack))], mean)
        shares = trust(day, stack.means, (prior * usable)[None, :, None, None])
        used = shares.flatten().nonzero()[:, 0].tolist()
        means, expected = stack.means.chosen(used), float((shares * alike).sum())

        overall = means.common + combine(mean_factors(means, shares[:, used], metric), means.departures)
        declared = scene.footprint.psf.width if scene.known_psf else None
        contrast = (shares * stack.contrast).sum()
        roughness = estimate_roughness(day, overall * contrast, stack.known, expected, _blindness(prepared), declared)
        day = replace(day, width=DETAIL + roughness.level * (_ROUGH_DETAIL - DETAIL))
        common, departures = (roughness.seen(each, stack.known, metric) for each in (means.common, means.departures))
        seen = replace(means, common=common, departures=departures)
        terms = None if guides is None else roughness.seen(guides.means, scene.valid, metric)
        trait_means = roughness.seen(traits.means, stack.known, metric)
        weights = fit_weights(day, seen, shares[:, used], trait_means, terms, 1 + roughness.level * _ROUGH_STIFFNESS)
        if roughness.doubt:
            slope = _persistent_slope(day, overall, shares, contrast) * expected
            kept = torch.cat([torch.ones_like(overall), mean_factors(means, shares[:, used], metric)], 1) * slope
            on_traits = weights.trait_slopes * (1 - roughness.doubt)
            maps = torch.lerp(weights.maps, kept, roughness.doubt)
            weights = replace(weights, maps=maps, trait_slopes=on_traits)

        def from_references(tile: Tile) -> Tensor:
            maps, on_traits = (crop_extended(each, tile.view.cells) for each in (weights.maps, weights.trait_slopes))
            return stack.combine(maps, used, tile) + traits.combine(on_traits, tile)

        sample = from_references(prepared.calibrator.tile)
        calibration = prepared.calibrator(sample, shares, weights.unexplained * (1 - 0.5 * roughness.level))
        alone = None if guides is None or terms is None else guides.slopes_alone(terms, day.image)
        gains = like(calibration.gains, mean)[None, :, None, None]

        def compute(tile: Tile) -> Tensor:
            clear = stack.clear(tile.window)
            known = None if known_to_be_full(clear) else clear.clamp_max(1)
            pattern = combine(gains, bands(from_references(tile), stack.native, known))
            if len(stack) > 1:  # What the fit leaves lies mostly on ground that changes from date to date.
                left = tile.view.cubic(tile.cells(weights.left)) * (_CHANGE_GAIN * (1 - roughness.level))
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
        variances = _variances(day, scene.valid, weights, calibration, roughness, residual, contrast)
        residual = _denoised(replace(day, image=residual, weight=weight), roughness, declared or 0.0)
        spread = Kriged(5, quick=True).fit(residual, scene.valid, replace(scene.footprint, psf=PSF()))
        found = shares, roughness, calibration, weights.unexplained, int(weight.sum())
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
        busy = (busy / (0.5 * self.calibration.pattern_power + 1e-20)).clamp_max(10)
        return torch.lerp(without, with_references * (0.7 + 0.3 * busy), self.covered(tile))


def _blindness(prepared: PreparedReferences) -> float:
    """Return how surely, from 0 to 1, the coarse sensor missed the references' pattern on their own dates."""
    pairs = [pair for pair in prepared.pairs.values() if pair.cells]
    if not pairs:
        return 0.0
    correlation = np.average([pair.correlation for pair in pairs], weights=[pair.cells for pair in pairs])
    return 1 - float(ramp(correlation, *_MISSED))


def _persistent_slope(day: CoarseDetail, overall: Tensor, shares: Tensor, contrast: Tensor) -> Tensor:
    """Return the factor on the references' mean where the coarse image cannot tell it. More dates leave less noise."""
    dates = 1 / shares.square().sum()
    broad = replace(day, width=2.0)
    most = _MOST_CONTRAST * (broad.power(broad.of(day.image)) / broad.power(broad.of(overall))).sqrt()
    return torch.minimum(contrast, most) * _PERSISTENCE * dates / (1 + (dates - 1) * _PERSISTENCE)


def _residual(
    scene: Scene, pattern: Callable[[Window], Tensor], mean: Tensor, roughness: Roughness
) -> tuple[Tensor, Tensor]:
    """Return the coarse image less the pattern as the sensor sees it, and a mask of the pixels that measure that."""
    footprint = scene.footprint
    offsets = np.linalg.solve(footprint.mapping.jacobian, roughness.shift)[None].astype(float)

    def moved(tile: Tile) -> Weighted:
        return translate(pattern(tile.window) + mean, None, offsets)

    reach = translation_reach(offsets)
    seen, cover = scene.degrade(moved, (reach, reach), blur=roughness.width * footprint.ratio, name="Fitting")
    return weigh_by_cover((scene.coarse - seen) * scene.valid, scene, cover), scene.valid * (cover > 0.5)


def _denoised(residual: CoarseDetail, roughness: Roughness, declared: float) -> Tensor:
    """Smooth a residual as far as it is a rough sensor's noise, and move it onto the references."""
    if not roughness.level:
        return residual.image
    broad = replace(residual, width=1.5)
    noise = float((noise_variance(residual.image, residual.weight) / broad.power(broad.of(broad.image))).detach())
    width = (roughness.width + roughness.level * declared) * (
        _SMOOTHING + _NOISE_SMOOTHING * min(max(noise, roughness.doubt), 1)
    )
    window, level = GaussianWindow(width, residual.metric), weighted_mean(residual.image, residual.weight)
    weight = residual.weight + 1e-3  # Pixels at the fine grid's edge keep their own value.
    smooth = window((residual.image - level) * weight) / window(weight)
    return translate(smooth, None, -np.array([roughness.shift]))[0] + level


def _variances(
    day: CoarseDetail,
    valid: Tensor,
    weights: Weights,
    calibration: Calibration,
    roughness: Roughness,
    residual: Tensor,
    contrast: Tensor,
) -> Tensor:
    """Return the error variance (1, 2, y, x) around each coarse pixel, with references and without."""
    window = GaussianWindow(1.0, day.metric)

    def local_power(detail: Tensor, among: CoarseDetail = day) -> Tensor:
        overall = among.power(detail)
        return overall + 0.6 * window.mean(detail.square() - overall, among.weight)

    clean = calibration.error_per_misfit * local_power(weights.misfit)
    if calibration.hidden_error is not None:  # The references' own noise does not shrink with the day's misfit.
        clean = clean + _HIDDEN_SHARE * (calibration.hidden_error - clean)
    # Where the sensor is to blame, the pattern is a guess at every scale, and the image's own detail is an error.
    broad = replace(day, width=WIDEST_DETAIL)
    guessed = (calibration.fine_per_coarse + _BROAD_PER_COARSE) * contrast**2 * (1 - _PERSISTENCE**2)
    guessed = guessed + local_power(broad.of(residual))
    confirmed = calibration.error_per_pattern * calibration.pattern_power
    rough = confirmed + roughness.doubt * (guessed - confirmed)
    rough = rough + _ROUGH_ERROR * local_power(replace(day, width=1.5).of(residual))
    with_references = torch.lerp(clean, rough, roughness.level)

    whole = replace(day, weight=valid, width=DETAIL)
    without = (whole.power(whole.of(day.image)) + local_power(whole.of(residual), whole)) / 2
    without = without * calibration.fine_per_coarse
    with_references = torch.lerp(with_references, without, _FEW_CELLS / (_FEW_CELLS + day.weight.sum().square()))
    return torch.cat([with_references, torch.maximum(without, with_references)], 1).clamp_min(0)
