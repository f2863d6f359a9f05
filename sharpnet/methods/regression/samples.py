"""Step 1 of a regression method: average the features over the coarse pixels, and choose pixels and features."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sharpnet.features import Features
from sharpnet.methods.sensor.blur_noise import SensorEstimate
from sharpnet.methods.sensor.cloud import CoarseGuides, find_cloud
from sharpnet.ops.jumps import drop_samples, outliers, robust_slopes
from sharpnet.ops.regression import combine, feature_scale, moments, weighted_mean
from sharpnet.regressors import Samples
from sharpnet.regressors.samples import degrade_features, outlier_weights, training_weight
from sharpnet.scene import Scene
from sharpnet.scene.guide_gaps import with_filled_guides

Selector = Callable[[Features, Tensor, Tensor, Tensor], Tensor]
"""A rule that chooses features. `RegressionSharpener.select` describes its arguments."""


@dataclass(frozen=True)
class TrainingData:
    """The coarse samples of one scene, with the features and the sensor model that they were made with."""

    scene: Scene
    features: Features
    """The k features that at least one sample of the batch uses."""
    used: Tensor
    """(batch, k): True for the features that each sample of the batch uses. The others are zero in ``samples``."""
    sensor: SensorEstimate
    samples: Samples
    mean: Tensor
    """(batch, 1, 1, 1): the coarse image's mean, which was taken off the target."""
    cover: Tensor
    """(batch, 1, y, x): the share of each coarse pixel in which the guides are present."""
    notes: list[str]
    """Remarks for the user."""


def collect_samples(
    scene: Scene,
    features: Features,
    sensor: SensorEstimate,
    select: Selector | None,
    notes: list[str],
    *,
    spread: bool = False,
    robust: bool = False,
) -> TrainingData:
    """Build the coarse samples that a trend is fitted to.

    Args:
        scene: A scene with one coarse band.
        features: The candidate features.
        sensor: Says how far to blur the features before they are averaged.
        select: Chooses among the features. None keeps them all.
        notes: Remarks for the user, which are passed on.
        spread: Whether to measure each feature's standard deviation within the coarse pixels too.
        robust: Whether outlying coarse pixels lose their weight.
    """
    means, deviations, cover = degrade_features(scene, features, sensor.fit_blur, spread)
    mean = weighted_mean(scene.coarse, scene.valid)
    anomaly = (scene.coarse - mean) * scene.valid
    weight = training_weight(scene.valid, cover if scene.imaged is None else cover * scene.imaged)
    if robust:
        weight = weight * outlier_weights(means, anomaly, weight)

    used = means.new_ones(means.shape[:2], dtype=torch.bool)
    if select is not None:
        with torch.no_grad():
            centre, covariance = moments(means, anomaly, weight)
            used = select(features, covariance, feature_scale(covariance, centre), (weight > 0).sum((1, 2, 3)))
    if not bool(used.all()):
        channels = used.any(0).nonzero()[:, 0].tolist() or [0]
        features, used = features.only(features.names[i] for i in channels), used[:, channels]
        means = means[:, channels] * used[..., None, None]
        deviations = None if deviations is None else deviations[:, channels]
    samples = Samples(means, anomaly, weight, scene.footprint.metric, deviations)
    return TrainingData(scene, features, used, sensor, samples, mean, cover, notes)


def steady_samples(scene: Scene, collect: Callable[[Scene], TrainingData]) -> TrainingData:
    """Collect samples with the guides' gaps filled, and leave out missed cloud and the pixels beside other outliers.

    Where cloud is found, the samples are collected again, so that the fit is the one that a mask would have given.
    """
    scene = with_filled_guides(scene)
    data = collect(scene)
    trend = robust_trend(data.samples)
    cloud = find_cloud(scene, CoarseGuides(data.features.names, data.samples.features, trend, data.samples.weight))
    if cloud is not None:
        del data  # At a small ratio the samples are most of the memory.
        data = collect(scene.without_cloud(cloud))
        trend = robust_trend(data.samples)
    samples = data.samples
    dropped = outliers(samples.features, samples.target, trend, samples.weight, albedo=scene.reflective)
    weight = drop_samples(samples.weight, dropped)
    return replace(data, samples=replace(samples, weight=weight))


@torch.no_grad()
def robust_trend(samples: Samples) -> Tensor:
    """Return a linear trend (batch, 1, y, x) of the samples that outliers do not move, up to a constant."""
    return combine(robust_slopes(samples.features, samples.target, samples.weight), samples.features)
