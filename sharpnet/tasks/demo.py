"""Sharpening a simulated landscape whose fine truth is known."""

from pathlib import Path

import numpy as np

from sharpnet.io.raster.output import write_raster
from sharpnet.pipeline.plot import panels
from sharpnet.pipeline.sharpen import sharpen
from sharpnet.synthetic.landscape import landscape
from sharpnet.utils.output_folder import OutputFolder

_FACTOR = 10
_FILES = "coarse.tif", "guides.tif", "dem.tif", "truth.tif", "sharpened.tif", "demo.png"


def run_demo(folder: Path, device: str = "auto") -> str:
    """Write the inputs, the result and a picture into ``folder``, and return what to tell the user."""
    with OutputFolder(folder, "demo").writing(*_FILES):
        return _write_demo(folder.expanduser(), device)


def _write_demo(folder: Path, device: str) -> str:
    world = landscape()
    coarse, truth = world.coarse(_FACTOR), world.temperature.data[0]
    bicubic = sharpen(coarse, factor=_FACTOR, method="bicubic", device=device)
    rasters = {"coarse": coarse, "guides": world.guides, "dem": world.elevation, "truth": world.temperature}
    for name, raster in rasters.items():
        write_raster(raster, folder / f"{name}.tif")
    inputs = [folder / f"{name}.tif" for name in ("coarse", "guides", "dem")]
    result = sharpen(inputs[0], inputs[1:], out=folder / "sharpened.tif", device=device)

    lines = [
        "A simulated landscape: nothing here was measured.",
        result.summary,
        "",
        "Error against the simulated truth",
    ]
    errors = {found.method: found.data[0] - truth for found in (bicubic, result)}
    rmse = {name: np.sqrt(np.mean(np.square(error))) for name, error in errors.items()}
    lines += [
        f"  {name:<12} RMSE {rmse[name]:.2f} K   MAE {np.abs(error).mean():.2f} K" for name, error in errors.items()
    ]
    row = {
        "Coarse input, 300 m": coarse.data[0],
        f"{result.method}, 30 m: RMSE {rmse[result.method]:.2f} K (bicubic {rmse['bicubic']:.2f} K)": result.data[0],
        "Simulated truth, 30 m": truth,
    }
    panels(folder / "demo.png", [row], "K", "A simulated landscape")
    return "\n".join([*lines, "", f"Wrote {folder / 'sharpened.tif'} and {folder / 'demo.png'}, beside the inputs."])
