"""The middle of a run: opening one scene's files, and fitting a method to one scene or a stack of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.inputs.open import Inputs, open_inputs
from sharpnet.io.inputs.time_and_angle import PassThroughLayer
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.output import check_destination
from sharpnet.ops.precision import full_precision
from sharpnet.pipeline.plot import check_picture
from sharpnet.pipeline.request import Choice, OutputOptions, Request
from sharpnet.pipeline.tiling import Prediction
from sharpnet.scene import Scene
from sharpnet.scene.load import load_scene, ratio_of
from sharpnet.sharpener import Report
from sharpnet.utils.atomic import check_output
from sharpnet.utils.input_roles import Role
from sharpnet.utils.paths import PathLike, files_behind
from sharpnet.utils.progress import bar

LEAST_SIDE = 64
"""Tiles are never made smaller than this to save memory."""


@dataclass(eq=False)
class Run:
    """One scene's open files, the method for it, and where its result goes."""

    choice: Choice
    inputs: Inputs
    out: PathLike | None
    output: OutputOptions
    given: dict[Role, Any]
    """The inputs as the caller named them, by role. The result's tags record them."""
    carried: Sequence[PassThroughLayer] = ()
    files: tuple[Path, ...] = ()
    """Every file that the run reads, which no output may replace."""

    def load(self, device: torch.device) -> Scene:
        with full_precision(device):
            return load_scene(self.inputs, device, self.choice.sensor, bar if self.output.progress else None)

    def affordable_pixels(self, free: int) -> int:
        """Return how many fine pixels may be worked on at once in half of ``free`` bytes, by a generous estimate."""
        return free // (2 * 4 * (8 * len(self.inputs.guides.names) + 128 * len(self.inputs.coarse.values)))

    def affordable_side(self, free: int) -> int:
        """Return the side in fine pixels of the largest tile for ``free`` bytes."""
        return max(math.isqrt(self.affordable_pixels(free)), LEAST_SIDE)


@contextmanager
def open_run(
    request: Request,
    coarse: RasterLike,
    others: Mapping[Role, Sequence[RasterLike]],
    out: PathLike | None,
    protect: object = (),
) -> Iterator[Run]:
    """Open the coarse image and the ``others``, choose the method for them, and check the outputs' paths.

    ``protect`` holds further inputs that no output may replace, as `files_behind` takes them.
    """
    guides = others.get("guides", ())
    extras: dict[Role, Sequence[RasterLike]] = {
        role: items for role, items in others.items() if role != "guides" and items
    }
    with open_inputs(coarse, guides, request.reading, extras, north_up=True) as inputs:
        choice = request.choose(inputs.roles, ratio_of(inputs))
        given: dict[Role, Any] = {"coarse": coarse, "guides": guides, **extras}
        files = tuple(files_behind([inputs.paths, given, request.method, choice.settings, protect]))
        _check_outputs(inputs, out, request.output, files)
        yield Run(choice, inputs, out, request.output, given, [inputs.carried(name) for name in choice.carried], files)


class Fit:
    """A method fitted to each band of a scene. Each sample of the scene belongs to one `Run`."""

    def __init__(self, choice: Choice, scene: Scene, window: Window, tile: int | None = None) -> None:
        scene = replace(scene, wanted_layers=choice.layers)
        self.scene, self.sharpener = scene, choice.sharpener.to(scene.coarse.device).eval()
        with full_precision(scene.coarse.device):
            fitted = [(band, self.sharpener.fit(band)) for band in scene.bands()]
        self.prediction = Prediction(self.sharpener, fitted, window, choice.layers, tile)

    @property
    def guided(self) -> bool:
        """Whether the method used guides."""
        return "guides" in self.sharpener.takes and self.scene.guides is not None

    def reports(self, sample: int = 0) -> list[Report]:
        return [self.sharpener.report(state, sample) for _, state in self.prediction.fitted]


def _check_outputs(inputs: Inputs, out: PathLike | None, output: OutputOptions, files: Sequence[Path]) -> None:
    """Refuse, before any work is done, outputs that could not be written."""
    paths = [path for path in (out, output.plot, output.save_model) if path is not None]
    if len({check_output(path, files) for path in paths}) < len(paths):
        raise SharpnetError(f"Two outputs among {', '.join(map(str, paths))} are one file. Name each differently.")
    check_destination(out, (len(inputs.coarse.values), *inputs.window.shape), files)
    if output.plot is not None:
        check_picture(output.plot)
