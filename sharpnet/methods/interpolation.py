"""Methods that use no guides: the baselines, and area-to-point kriging."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Unpack

from torch import Tensor

from sharpnet.methods.output_layers import finish
from sharpnet.ops.regression import weighted_mean
from sharpnet.residuals import NO_CONSERVATION, Conservation, Interpolated, Kriged, KrigedSpread, Residual, Spread
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.sharpener import Report, Sharpener, TensorOptions


@dataclass(frozen=True)
class _State:
    scene: Scene
    mean: Tensor
    anomaly: Tensor
    spread: Spread
    conservation: Conservation


class _Interpolation(Sharpener[_State]):
    """Spreads the coarse image over the fine pixels with a residual step, and conserves it if ``exact``."""

    def __init__(self, residual: Residual, factor: float | None, exact: bool, **options: Unpack[TensorOptions]) -> None:
        super().__init__(factor, **options)
        self.residual, self.conserves = residual, exact
        self.layers = ("standard_error", "flags") if isinstance(residual, Kriged) else ("flags",)

    def fit(self, scene: Scene) -> _State:
        mean = weighted_mean(scene.coarse, scene.valid)
        anomaly = scene.coarse - mean
        spread = self.residual.fit(anomaly, scene.valid, scene.footprint)
        conservation = NO_CONSERVATION
        if self.conserves:
            conservation = Conservation.fit(
                scene, lambda tile: spread(anomaly, tile) + mean, (0, 0), self.residual.keeps_means
            )
        return _State(scene, mean, anomaly, spread, conservation)

    def halo(self, state: _State) -> Halo:
        return state.conservation.halo

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        value = state.conservation(state.spread(state.anomaly, tile) + state.mean, tile)
        variance = None
        if "standard_error" in layers and isinstance(state.spread, KrigedSpread):
            variance = state.spread.variance(tile)
        return finish(value, tile, layers, variance)

    def report(self, state: _State, sample: int = 0) -> Report:
        report = Report(int(state.scene.valid[sample].sum()))
        if isinstance(state.spread, KrigedSpread):
            report.model["variogram"] = state.spread.describe(state.scene.footprint, sample)
        return report


class Nearest(_Interpolation):
    """Nearest-neighbour resampling: each fine pixel takes the value of the coarse pixel that holds its centre.

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> coarse = 290 + 10 * torch.rand(1, 1, 12, 12)
        >>> Nearest(factor=4)(coarse).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(self, factor: float | None = None, *, exact: bool = False, **options: Unpack[TensorOptions]) -> None:
        super().__init__(Interpolated("nearest"), factor, exact, **options)


class Bilinear(_Interpolation):
    """Bilinear interpolation between the coarse pixels' centres.

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> coarse = 290 + 10 * torch.rand(1, 1, 12, 12)
        >>> Bilinear(factor=4)(coarse).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(self, factor: float | None = None, *, exact: bool = False, **options: Unpack[TensorOptions]) -> None:
        super().__init__(Interpolated("bilinear"), factor, exact, **options)


class Bicubic(_Interpolation):
    """Cubic convolution between the coarse pixels' centres, with the kernel that GDAL uses.

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> coarse = 290 + 10 * torch.rand(1, 1, 12, 12)
        >>> Bicubic(factor=4)(coarse).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(self, factor: float | None = None, *, exact: bool = False, **options: Unpack[TensorOptions]) -> None:
        super().__init__(Interpolated("bicubic"), factor, exact, **options)


class ATPK(_Interpolation):
    """Area-to-point kriging with a deconvolved variogram (Pereira 2018). It uses no guides.

    Args:
        factor: Fine pixels across a coarse one. A call on tensors needs it.
        neighbours: The side of the square of coarse pixels that each estimate draws on: 3, 5 or 7.
        variogram: The name of a model to fit, or a mapping with ``model``, ``sill`` and ``range``. See `Kriged`.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> coarse = 290 + 10 * torch.rand(1, 1, 12, 12)
        >>> ATPK(factor=4, neighbours=5)(coarse).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        neighbours: int = 7,
        variogram: str | dict[str, Any] = "exponential",
        exact: bool = True,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(Kriged(neighbours, variogram), factor, exact, **options)
