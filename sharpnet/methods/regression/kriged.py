"""Least-squares regression on several guides, with kriged or interpolated residuals."""

from typing import Unpack

from sharpnet.errors import SharpnetError
from sharpnet.methods.regression.tuning import TunableOptions, TunableRegression
from sharpnet.regressors import OLS, GeographicOLS, Regressor, WindowOLS


class _ScreenedRegression(TunableRegression):
    """A regression that leaves out each feature that correlates above ``collinearity`` with a better one."""

    def __init__(
        self, regressor: Regressor, factor: float | None, collinearity: float, **options: Unpack[TunableOptions]
    ) -> None:
        super().__init__(regressor, factor, **options)
        if not 0 < collinearity <= 1:
            raise SharpnetError(f"collinearity is {collinearity}, but it is a correlation. Give 0 to 1; 1 keeps all.")
        self.collinearity = collinearity if collinearity < 1 else None


class ATPRK(_ScreenedRegression):
    """Area-to-point regression kriging: one linear fit for the scene, with kriged residuals (Pereira 2018).

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        collinearity: Of guides that correlate above this, only the one closest to the coarse image is used.
        **options: See `TunableRegression`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> ATPRK()(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self, factor: float | None = None, *, collinearity: float = 0.85, **options: Unpack[TunableOptions]
    ) -> None:
        super().__init__(OLS(), factor, collinearity, **options)


class AATPRK(_ScreenedRegression):
    """Adaptive ATPRK: a linear fit in a moving window, with kriged residuals (Wang 2016, as in Pereira 2018).

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        window: The window's side, an odd number of coarse pixels.
        blend: Whether coefficients are interpolated between the coarse pixels' centres.
        collinearity: Of guides that correlate above this, only the one closest to the coarse image is used.
        **options: See `TunableRegression`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> AATPRK(window=7)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        window: int = 5,
        blend: bool = False,
        collinearity: float = 0.85,
        **options: Unpack[TunableOptions],
    ) -> None:
        super().__init__(WindowOLS(window, blend), factor, collinearity, **options)


class GWRK(_ScreenedRegression):
    """Geographically weighted regression with kriged residuals (Pereira 2018).

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        bandwidth: The Gaussian kernel's standard deviation in coarse pixels. By default cross-validation chooses.
        blend: Whether coefficients are interpolated between the coarse pixels' centres.
        collinearity: Of guides that correlate above this, only the one closest to the coarse image is used.
        **options: See `TunableRegression`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> GWRK(bandwidth=3)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        bandwidth: float | None = None,
        blend: bool = False,
        collinearity: float = 0.85,
        **options: Unpack[TunableOptions],
    ) -> None:
        super().__init__(GeographicOLS(bandwidth, blend), factor, collinearity, **options)


class GWR(_ScreenedRegression):
    """Geographically weighted regression with interpolated coefficients and residuals (Li 2024).

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        bandwidth: The Gaussian kernel's standard deviation in coarse pixels. By default cross-validation chooses.
        blend: Whether coefficients are interpolated between the coarse pixels' centres.
        collinearity: Of guides that correlate above this, only the one closest to the coarse image is used.
        **options: See `TunableRegression`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> GWR(bandwidth=3)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        bandwidth: float | None = None,
        blend: bool = True,
        collinearity: float = 0.85,
        **options: Unpack[TunableOptions],
    ) -> None:
        options.setdefault("residual", "smooth")
        super().__init__(GeographicOLS(bandwidth, blend), factor, collinearity, **options)
