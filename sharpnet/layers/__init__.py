"""Layers and losses for your own networks. All pass gradients, and take (batch, channel, y, x) tensors.

The sensor's layers and the losses compute in float32 or better, even under autocast.
"""

from sharpnet.footprint import PSF, Footprint
from sharpnet.layers.baselines import ResidualCNN, UNet
from sharpnet.layers.losses import ConservationLoss, GradientLoss, HuberLoss, LogRMSELoss, MAELoss, MSELoss
from sharpnet.layers.sensor import Conserve, Degrade

__all__ = [
    "PSF",
    "ConservationLoss",
    "Conserve",
    "Degrade",
    "Footprint",
    "GradientLoss",
    "HuberLoss",
    "LogRMSELoss",
    "MAELoss",
    "MSELoss",
    "ResidualCNN",
    "UNet",
]
