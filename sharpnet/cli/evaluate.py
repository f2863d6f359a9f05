"""The `evaluate` command."""

import json
import math
from typing import Any

import click

from sharpnet.cli.basics import device_option

_TITLES = {
    "rmse": "RMSE",
    "ubrmse": "RMSE less bias",
    "mae": "MAE",
    "bias": "Bias",
    "hot_bias": "Bias, highest 5%",
    "cold_bias": "Bias, lowest 5%",
    "cc": "CC",
    "r2": "R2",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "uiqi": "UIQI",
    "ergas": "ERGAS",
    "sm": "SM",
    "spectral": "Spectral score",
}
_BY_CLASS = ("rmse", "mae", "bias", "cc", "r2")


@click.command()
@click.argument("result")
@click.argument("reference")
@click.option("--native", type=float, metavar="METRES", help="The sensor's pixel size, if REFERENCE is finer than it.")
@click.option("--psf", type=float, metavar="SIGMA", help="That sensor's Gaussian blur, in its own pixels.")
@click.option("--classes", metavar="RASTER", help="Also score each class of this land-cover raster.")
@click.option("--coarse-size", type=float, metavar="METRES", help="The pixel size of the image that was sharpened.")
@click.option(
    "--cover", type=float, metavar="SHARE", help="How much of a pixel must be valid to count; 0.99 by default."
)
@click.option("--units", metavar="UNIT", help="The unit of REFERENCE: K, C, albedo or radiance.")
@click.option("--scale", type=float, metavar="X", help="What the numbers stored in REFERENCE are multiplied by.")
@click.option("--offset", type=float, metavar="X", help="What is then added to them.")
@click.option("--nodata", type=float, metavar="X", help="The stored number that marks a gap in REFERENCE.")
@click.option("--result-units", metavar="UNIT", help="The unit of RESULT, if it declares none.")
@device_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with null for an undefined score.")
def evaluate(result: str, reference: str, as_json: bool, **flags: Any) -> None:
    """Score a result against a reference.

    RESULT is first degraded to what the sensor of REFERENCE would see, so that blur earns nothing. The two may lie on
    any grids and be in different units.
    """
    import sharpnet

    found = sharpnet.evaluate(result, reference, **{key: value for key, value in flags.items() if value is not None})
    click.echo(json.dumps(_finite(found), indent=2) if as_json else _table(found))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _table(found: dict[str, Any]) -> str:
    def cell(value: float | None) -> str:
        return f"{'' if value is None else '-' if math.isnan(value) else f'{value:.4f}':>12}"

    lines = [f"Scored {found['pixels']:,} pixels of {found['pixel_size']:.4g} m, in {found['unit']}", ""]
    lines.append(f"{'':<18}{'Whole':>12}{'Zonal mean':>12}")
    lines += [
        f"{title:<18}{cell(found[key])}{cell(found['zonal'].get(key))}".rstrip() for key, title in _TITLES.items()
    ]
    if found["classes"]:
        lines += ["", f"{'Class':<8}{'Pixels':>10}" + "".join(f"{_TITLES[key]:>12}" for key in _BY_CLASS)]
        for code, row in found["classes"].items():
            lines.append(f"{code:<8}{row['pixels']:>10,}" + "".join(cell(row[key]) for key in _BY_CLASS))
    return "\n".join([*lines, *(f"Note: {note}" for note in found["notes"])])
