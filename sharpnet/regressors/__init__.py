"""Regressors: the models that relate a coarse image to its features' coarse means."""

from sharpnet.regressors.base import Regressor, Samples, Trend
from sharpnet.regressors.detail_ridge import DetailRidge
from sharpnet.regressors.least_squares import OLS, GeographicOLS, WindowOLS

__all__ = ["OLS", "DetailRidge", "GeographicOLS", "Regressor", "Samples", "Trend", "WindowOLS"]
