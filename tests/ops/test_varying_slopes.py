"""Varying slopes against the dense solution of the same Gaussian process."""

import numpy as np
import torch

from sharpnet.ops.filters import GaussianWindow
from sharpnet.ops.varying_slopes import SlopePrior, varying_slopes

SHAPE = (7, 9)


def kernel(width):
    places = np.indices(SHAPE).reshape(2, -1)
    return np.exp(-0.5 * ((places[:, :, None] - places[:, None]) ** 2).sum(0) / width**2)


def image(values):
    return torch.tensor(values).reshape(1, -1, *SHAPE)


def test_it_matches_the_dense_solution():
    rng, size = np.random.default_rng(0), np.prod(SHAPE)
    features, widths = rng.normal(size=(2, size)), (1.0, 3.0)
    weight, noise = (rng.random(size) > 0.2) * 1.0, rng.uniform(0.5, 2, size)
    detail = rng.normal(size=size) * weight
    near = kernel(0.6) * weight
    high_pass = weight[:, None] * (np.eye(size) - near / near.sum(1, keepdims=True))
    across = [kernel(width) * feature @ high_pass.T for width, feature in zip(widths, features, strict=True)]
    covariance = sum(high_pass * feature @ each for feature, each in zip(features, across, strict=True))
    dual = np.linalg.solve(covariance + np.diag(noise), detail)

    *windows, small = (GaussianWindow(width, np.eye(2), truncate=8) for width in (*widths, 0.6))
    priors = [SlopePrior(image(feature), window) for feature, window in zip(features, windows, strict=True)]
    found = varying_slopes(priors, image(detail), image(weight), image(noise), small, steps=40)
    np.testing.assert_allclose(torch.cat(found).flatten(1), [each @ dual for each in across], atol=1e-6)
