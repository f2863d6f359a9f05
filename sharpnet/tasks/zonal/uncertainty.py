"""The standard error of a field's mean. scripts/zonal_coverage.py measures how well the figures here hold."""

import numpy as np

from sharpnet.io.raster.source import Array
from sharpnet.tasks.zonal.images import Sensor

REACH = 0.4
"""The range of the errors' exponential covariance, in coarse pixels."""

# What a method's errors are multiplied by at a ratio of 4, so that 1.96 of them cover 95% of fields, and the power of
# the ratio by which that grows. Kriging leaves out the error of the trend, and detail far finer than a coarse pixel.
_GAINS = {
    "aatprk": (1.05, 0.3),
    "atpk": (1.05, 0.3),
    "atprk": (1.3, 0.3),
    "dck": (1.0, 0.3),
    "gwrk": (1.1, 0.3),
    "local-ridge": (1.5, 0.3),
    "rf": (1.5, 0.3),
    "sharpnet": (1.15, 0.0),
    "temporal": (1.15, 0.0),
}
_OTHERS = 1.5, 0.3
_CALIBRATED = 1.1, -0.1  # For any regression whose pixels' standard errors are calibrated.
_BLUR_GAINS = {"local-ridge": 0.6}  # For each coarse pixel of a PSF's width, which its kriging does not undo.
_RATIOS = 4, 20

_LEAK = 1e-4  # The share of the variance that conservation misses,
_BLURRED = 0.14  # and that crosses coarse borders for each coarse pixel of a PSF's width.
_RADIANT = 2 / 300  # Detail that is missed lowers a mean of T against a mean of T^4, by 1.5 variances over T or more.
_SHARED, _FADE = 0.6, 0.33  # A noisy sensor's part of the variance, and the power of the area by which it averages out.


def standard_error(cancelling: Array, pixel: Array, cells: Array, sensor: Sensor, ratio: float) -> Array:
    """Return the standard error of each field's mean. The arrays have a value for each field.

    Args:
        cancelling: The mean's variance if every coarse pixel were conserved.
        pixel: The mean of the pixels' variances.
        cells: The valid area in coarse pixels.
        sensor: The coarse sensor.
        ratio: The coarse pixel size over the fine.
    """
    base, power = _CALIBRATED if sensor.calibrated else _GAINS.get(sensor.method, _OTHERS)
    growth = (np.clip(ratio, *_RATIOS) / _RATIOS[0]) ** (2 * power)
    blur = 0 if sensor.calibrated else _BLUR_GAINS.get(sensor.method, 0)
    gain = (base * (1 + blur * sensor.psf)) ** 2 * growth
    loose = _LEAK / (1 + cells) + _BLURRED * sensor.psf / (1 + cells) ** 1.5
    clean = gain * (cancelling + loose * pixel) + sensor.radiant * (_RADIANT * gain * pixel) ** 2
    noisy = (1 - _SHARED) * growth * cancelling + _SHARED * pixel / (1 + cells) ** _FADE
    return np.sqrt(clean + (noisy - clean) * np.clip(sensor.noise, 0, 1))
