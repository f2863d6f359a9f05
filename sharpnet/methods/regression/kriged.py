"""Least-squares regression on several guides, with kriged or interpolated residuals."""

from typing import Unpack

from sharpnet.errors import SharpnetError
from sharpnet.methods.regression.base import RegressionSharpener
from sharpnet.methods.regression.options import GuidedOptions
from sharpnet.regressors import OLS, GeographicOLS, Regressor, WindowOLS


class _ScreenedRegression(RegressionSharpener):
    def __init__(
        self, regressor: Regressor, factor: float | None, collinearity: float, **options: Unpack[GuidedOptions]
    ) -> None:
        super().__init__(regressor, factor, **options)
        if not 0 < collinearity <= 1:
            raise SharpnetError(f"collinearity is {collinearity}, but it is a correlation. Give 0 to 1; 1 keeps all.")
        self.collinearity = collinearity if collinearity < 1 else None


class ATPRK(_ScreenedRegression):
    """Area-to-point regression kriging: one plane, with kriged residuals (Pereira 2018).

    Of guides that correlate above ``collinearity``, only the one closest to the coarse image is used.
    """

    def __init__(
        self, factor: float | None = None, *, collinearity: float = 0.85, **options: Unpack[GuidedOptions]
    ) -> None:
        super().__init__(OLS(), factor, collinearity, **options)


class AATPRK(_ScreenedRegression):
    """Adaptive ATPRK: a plane for each ``window`` x ``window`` coarse pixels (Wang 2016, as Pereira 2018 gives it)."""

    def __init__(
        self,
        factor: float | None = None,
        *,
        window: int = 5,
        blend: bool = False,
        collinearity: float = 0.85,
        **options: Unpack[GuidedOptions],
    ) -> None:
        super().__init__(WindowOLS(window, blend), factor, collinearity, **options)


class GWRK(_ScreenedRegression):
    """Geographically weighted regression with kriged residuals (Pereira 2018). See `GeographicOLS`."""

    def __init__(
        self,
        factor: float | None = None,
        *,
        bandwidth: float | None = None,
        blend: bool = False,
        collinearity: float = 0.85,
        **options: Unpack[GuidedOptions],
    ) -> None:
        super().__init__(GeographicOLS(bandwidth, blend), factor, collinearity, **options)


class GWR(_ScreenedRegression):
    """Geographically weighted regression with interpolated coefficients and residuals (Li 2024)."""

    def __init__(
        self,
        factor: float | None = None,
        *,
        bandwidth: float | None = None,
        blend: bool = True,
        collinearity: float = 0.85,
        **options: Unpack[GuidedOptions],
    ) -> None:
        options.setdefault("residual", "smooth")
        super().__init__(GeographicOLS(bandwidth, blend), factor, collinearity, **options)
