"""What a method may look at: a `Scene` of observations on a device, and its tiles."""

from sharpnet.scene.scene import MARGIN, Halo, Progress, Scene, Tile, Weighted, cell_sums

__all__ = ["MARGIN", "Halo", "Progress", "Scene", "Tile", "Weighted", "cell_sums"]
