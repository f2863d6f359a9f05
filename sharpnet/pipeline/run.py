"""The middle of a run: opening one scene's files, and fitting a method to one scene or a stack of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.inputs.open import Inputs, open_inputs
from sharpnet.io.inputs.time_and_angle import PassThroughLayer
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.writer import check_geotiff_name
from sharpnet.pipeline.plot import check_picture
from sharpnet.pipeline.request import SCENE, Choice, Request
from sharpnet.pipeline.tiling import Prediction
from sharpnet.scene import Scene
from sharpnet.scene.load import load_scene, ratio_of
from sharpnet.sharpener import Report
from sharpnet.utils.atomic import check_output
from sharpnet.utils.paths import PathLike
from sharpnet.utils.progress import bar

_MOST_IN_MEMORY = 1 << 30


@dataclass(eq=False)
class Run:
    """One scene's open files, the method for it, and where its result goes."""

    choice: Choice
    inputs: Inputs
    out: PathLike | None
    coarse: object
    """This and the next two are what the result's tags name as its inputs."""
    guides: Sequence[object]
    frames: Sequence[object]
    carried: Sequence[PassThroughLayer] = ()

    def load(self, device: torch.device) -> Scene:
        settings = self.choice.settings
        sensor = {key: settings[key] for key in SCENE}
        return load_scene(self.inputs, device, progress=bar if settings["progress"] else None, **sensor)


@contextmanager
def open_run(
    request: Request,
    coarse: RasterLike,
    guides: Sequence[RasterLike],
    frames: Sequence[RasterLike],
    out: PathLike | None,
) -> Iterator[Run]:
    with open_inputs(coarse, guides, frames=frames, **request.reading) as inputs:
        choice = request.choose(ratio_of(inputs), guided=bool(inputs.guides.names))
        _check_outputs(inputs, out, choice.settings)
        yield Run(choice, inputs, out, coarse, guides, frames, [inputs.carried(name) for name in choice.carried])


class Fit:
    """A method fitted to each band of a scene. Each sample of the scene belongs to one `Run`."""

    def __init__(self, choice: Choice, scene: Scene, window: Window) -> None:
        self.scene, self.sharpener = scene, choice.sharpener.to(scene.coarse.device).eval()
        fitted = [(band, self.sharpener.fit(band)) for band in scene.bands()]
        self.prediction = Prediction(self.sharpener, fitted, window, choice.layers, choice.settings["tile"])

    def reports(self, sample: int = 0) -> list[Report]:
        return [self.sharpener.report(state, sample) for _, state in self.prediction.fitted]


def _check_outputs(inputs: Inputs, out: PathLike | None, settings: dict[str, Any]) -> None:
    """Refuse before the work what would fail after it."""
    paths = [path for path in (out, settings["plot"], settings["save_model"]) if path is not None]
    if len({check_output(path, inputs.paths) for path in paths}) < len(paths):
        raise SharpnetError(f"Two outputs among {', '.join(map(str, paths))} are one file. Name each differently.")
    if out is not None:
        check_geotiff_name(out)
    if settings["plot"] is not None:
        check_picture(settings["plot"])
    height, width = inputs.window.shape
    if out is None and height * width * len(inputs.coarse.values) > _MOST_IN_MEMORY:
        raise SharpnetError(f"A result of {width:,} x {height:,} pixels is too large to hold in memory. Give out=PATH.")
