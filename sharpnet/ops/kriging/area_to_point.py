"""Ordinary area-to-point kriging in a moving neighbourhood.

All complete neighbourhoods share one set of weights. One with gaps first has them kriged from its other pixels and
then takes the same weights, which is exactly the kriging of the pixels present. So gaps cost one small factorisation
for each distinct pattern, whatever the number of points in a pixel.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import filter_separable
from sharpnet.ops.kriging.variogram import Support, Variogram
from sharpnet.ops.windows import crop, extent

MAX_RADIUS = 3  # A pattern's bits and its sample's number must fit one int64.
_CHUNK = 2048


@dataclass(frozen=True)
class Kriging:
    """A solved area-to-point kriging system. Calling it kriges an image.

    Its tensors are float64. A neighbourhood has n = (2 radius + 1)² pixels, and a pixel has p = steps² points.
    """

    radius: int
    steps: int
    weights: Tensor
    """(batch, n, p): the weight of each neighbour for each point."""
    precision: Tensor
    """(batch, n, n): the inverse covariance of the pixels, given an unknown mean and a sill of 1."""
    point_variance: Tensor
    """(batch, p): the kriging variance for a complete neighbourhood and a sill of 1."""
    variogram: Variogram

    @classmethod
    def solve(cls, variogram: Variogram, support: Support, radius: int) -> "Kriging":
        """Solve the system for a point variogram, pixels of this ``support``, and neighbours within ``radius``."""
        size = 2 * radius + 1
        index = torch.arange(size**2, device=variogram.range.device)
        rows, cols = (axis[:, None] - axis + 2 * radius for axis in (index // size, index % size))
        between = support.between_cells(variogram, 2 * radius)[:, rows, cols]
        jitter = 1e-10 * between.amax((1, 2), keepdim=True) * (index[:, None] == index)
        system = F.pad(jitter - between, (0, 1, 0, 1), value=1.0)
        system[:, -1, -1] = 0
        inverse = torch.linalg.inv_ex(system)[0]
        right = F.pad(-support.points_to_cells(variogram, radius), (0, 0, 0, 1), value=1.0)
        solution = inverse @ right
        variance = -(solution * right).sum(1)
        return cls(radius, support.steps, solution[:, :-1], inverse[:, :-1, :-1], variance.clamp_min(0), variogram)

    def __call__(self, image: Tensor, valid: Tensor | None = None, beside: bool = False) -> Tensor:
        """Krige to (batch, channel, y * steps, x * steps).

        ``image`` and ``valid`` (one channel, 0 or 1) have ``radius`` more pixels on every side of the y by x that are
        kriged. Only the points of valid pixels mean anything, or with ``beside`` also those of their neighbours.
        The gaps are sorted where ``valid`` lies: keep it on the host, which then never waits for the device.
        """
        size = 2 * self.radius + 1
        if valid is None and len(image) == 1 and image.device.type == "cpu":  # The quickest layout there.
            kernels = self.weights[0].T.to(image.dtype).reshape(-1, 1, size, size)
            points = F.conv2d(image.transpose(0, 1), kernels.clone(memory_format=torch.channels_last))
            points = points.movedim(1, -1).unflatten(3, (self.steps, self.steps))
            return points.transpose(2, 3).flatten(3).flatten(1, 2)[None]
        image = image if valid is None else image * upload(valid, image.device)
        patches = image.unfold(2, size, 1).unfold(3, size, 1).movedim(1, 3)
        batch, height, width, channels = patches.shape[:4]
        patches = patches.reshape(batch * height * width, channels, size**2)
        places, fills = [], []
        for place, missing, factors, pattern in () if valid is None else self._gaps(valid, beside):
            known = patches[place].double()
            precision = self.precision if batch == 1 else self.precision[place // (height * width)]
            pull = (known @ precision) * missing[pattern, None]
            places.append(place)
            fills.append((known - torch.cholesky_solve(pull.mT, factors[pattern]).mT).to(image.dtype))
        if places:
            patches = patches.index_copy(0, torch.cat(places), torch.cat(fills))
        points = patches.reshape(batch, height * width * channels, -1) @ self.weights.to(image.dtype)
        return self._unshuffle(points, channels, height, width)

    def variance(self, valid: Tensor, beside: bool = False) -> Tensor:
        """Return the kriging variance (batch, 1, y * steps, x * steps). The arguments are those of the call."""
        batch, (height, width) = len(valid), self._inner(valid).shape
        points = self.point_variance.to(valid.dtype).repeat_interleave(height * width, 0)
        chunk = max(1, min(_CHUNK, 100_000 // self.steps**2))
        for place, missing, factors, pattern in self._gaps(valid, beside, chunk):
            weights = self.weights[place // (height * width)] * missing[pattern, :, None]
            extra = torch.linalg.solve_triangular(factors[pattern], weights, upper=False).square().sum(1)
            points.index_add_(0, place, extra.to(valid.dtype))
        sill = self.variogram.sill.to(valid.dtype)[:, None, None, None]
        return sill * self._unshuffle(points.reshape(batch, height * width, -1), 1, height, width)

    def _inner(self, image: Tensor) -> Window:
        return extent(image).pad(-self.radius)

    def _unshuffle(self, points: Tensor, channels: int, height: int, width: int) -> Tensor:
        points = points.reshape(-1, height, width, channels, self.steps, self.steps).permute(0, 3, 1, 4, 2, 5)
        return points.reshape(-1, channels, height * self.steps, width * self.steps)

    def _gaps(
        self, valid: Tensor, beside: bool, chunk: int = _CHUNK
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Yield the pixels whose neighbourhood has gaps, in chunks.

        A chunk holds their flat index, the distinct patterns (1 where missing), the Cholesky factor of each pattern's
        precision among its gaps, and each pixel's pattern.
        """
        size, (height, width) = 2 * self.radius + 1, self._inner(valid).shape
        absent = 1 - valid.long()
        across = sum(absent[..., i : i + width] << i for i in range(size))
        assert isinstance(across, Tensor)
        codes = torch.stack([across[..., i : i + height, :] << (i * size) for i in range(size)]).sum(0).flatten()
        wanted = crop(filter_separable(valid, np.ones((1, 3))) if beside else valid, self._inner(valid))
        places = ((codes > 0) & (wanted.flatten() > 0)).nonzero()[:, 0]
        keys, order = (codes[places] + ((places // (height * width)) << size**2)).sort()
        device = self.precision.device
        places, bits = upload(places[order], device), torch.arange(size**2, device=device)
        for start in range(0, len(places), chunk):
            found = keys[start : start + chunk].unique_consecutive(return_inverse=True)
            distinct, pattern = (upload(part, device) for part in found)
            missing = ((distinct[:, None] >> bits) & 1).double()
            system = self.precision[distinct >> size**2].mul_(missing[:, None]).mul_(missing[:, :, None])
            system.diagonal(dim1=1, dim2=2).add_(1 - missing)
            yield places[start : start + chunk], missing, torch.linalg.cholesky_ex(system)[0], pattern
