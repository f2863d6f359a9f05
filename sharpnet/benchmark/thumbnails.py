"""Small 8-bit copies of images, which are saved with each case for the report's maps."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from sharpnet.benchmark.scoring import Image, Scorer
from sharpnet.grid import Window

Plane = NDArray[np.float64]

LARGEST_SIDE = 256
BINS = 64
_OVERVIEW = 128


@dataclass(frozen=True)
class Thumbnail:
    """An image in 8 bits. Code 0 is a gap, and codes 1 to 255 run from ``low`` to ``high``."""

    codes: NDArray[np.uint8]
    low: float
    high: float

    @classmethod
    def of(cls, image: Plane) -> "Thumbnail":
        """Encode an image of shape (y, x) over its own range."""
        known = image[np.isfinite(image)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
        codes = np.nan_to_num(np.round((image - low) / (high - low or 1) * 254) + 1)
        return cls(codes.astype(np.uint8), low, high)

    def values(self) -> Plane:
        """Decode the image, with NaN in its gaps."""
        return np.where(self.codes > 0, self.low + (self.codes - 1.0) / 254 * (self.high - self.low), np.nan)

    def crop(self, window: Window) -> "Thumbnail":
        return replace(self, codes=self.codes[window.slices].copy())


class PairView:
    """The window of a pair that the report shows, and the scales that all its methods share."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.truth: Plane = scorer.truth[0, 0].numpy()
        self.parent: Plane = scorer.parent[0, 0].numpy()
        self.window = most_detailed_window(self.truth, LARGEST_SIDE)
        known = self.truth[np.isfinite(self.truth)]
        low, high = np.percentile(known, [0.1, 99.9]) if known.size else (0, 0)
        margin = 0.05 * (high - low) or 1
        self.axis = float(low - margin), float(high + margin)
        """The range of both axes of the scatter plots."""

    def overview(self) -> Thumbnail:
        """Return a small thumbnail of the whole truth."""
        step = -(-max(self.truth.shape) // _OVERVIEW)
        return Thumbnail.of(self.truth[::step, ::step])

    def capture(self, image: Image) -> dict[str, Thumbnail]:
        """Return the ``map`` of a result's first band, and the ``density`` of its scatter against the truth."""
        known, width = np.isfinite(self.truth + image[0]), self.axis[1] - self.axis[0]
        result = np.where(known, image[0], np.nan)
        counts = np.histogram2d(result[known], self.truth[known], BINS, [self.axis] * 2)[0][::-1]
        # A wild value would leave too few codes for the rest.
        shown = np.clip(result, self.truth - width, self.truth + width)[self.window.slices]
        density = np.round(4 * np.log2(np.where(counts > 0, counts, np.nan)))
        return {"map": Thumbnail.of(shown), "density": Thumbnail.of(density)}


def most_detailed_window(image: Plane, side: int) -> Window:
    """Return the window of at most ``side`` pixels each way that holds the most clear detail."""
    height, width = (min(side, size) for size in image.shape)
    steps = np.abs(np.diff(image, axis=0, append=np.nan)) + np.abs(np.diff(image, axis=1, append=np.nan))
    detail = uniform_filter(np.nan_to_num(steps + 1e-6) ** 0.25, (height, width), mode="constant")
    corners = detail[height // 2 :, width // 2 :][: image.shape[0] - height + 1, : image.shape[1] - width + 1]
    top, left = map(int, np.unravel_index(corners.argmax(), corners.shape))
    return Window(top, left, top + height, left + width)
