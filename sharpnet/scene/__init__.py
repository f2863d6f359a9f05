"""What a method may look at: observations, the scene that holds them, and its tiles."""

from sharpnet.scene.observation import GuideStack, Observation, Weighted
from sharpnet.scene.scene import MARGIN, Halo, Progress, Scene, Tile, cell_sums

__all__ = ["MARGIN", "GuideStack", "Halo", "Observation", "Progress", "Scene", "Tile", "Weighted", "cell_sums"]
