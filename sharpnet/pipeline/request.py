"""What a caller asked for: the options, checked, and the method that they mean."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from torch import nn

from sharpnet.config import catalog
from sharpnet.errors import SharpnetError, unknown
from sharpnet.footprint import Law
from sharpnet.io.inputs.time_and_angle import CARRIED
from sharpnet.sharpener import Sharpener
from sharpnet.utils.options import Option, check, options_of
from sharpnet.utils.paths import PathLike

MethodLike = str | os.PathLike[str] | Mapping[str, Any] | nn.Module

READING = {
    **dict.fromkeys(("factor", "resolution", "native", "scale", "offset", "nodata"), Option(float | None, None)),
    **dict.fromkeys(("like", "area", "mask"), Option(Any, None)),
    **dict.fromkeys(("units", "layer"), Option(str | None, None)),
    "date": Option(Any, None),
    "quality": Option(Literal["relaxed", "strict", "none"] | None, None),
    "mask_water": Option(bool | None, None),
    "roles": Option(str | Sequence[str | None] | None, None),
    "categorical": Option(PathLike | Sequence[PathLike] | None, None),
}
SCENE = {
    "law": Option(Law | None, None),
    "psf": Option(float | None, None),
    "bounds": Option(tuple[float, float] | None, None),
}
OUTPUT = {
    "tile": Option(int | None, None),
    "uncertainty": Option(bool, False),
    "layers": Option(Sequence[str] | None, None),
    "cog": Option(bool, False),
    "compress": Option(str, "deflate"),
    "plot": Option(PathLike | None, None),
    "save_model": Option(PathLike | None, None),
    "progress": Option(bool, True),
}
_GENERAL = SCENE | READING | OUTPUT
_LEAST_TILE, _MOST_TILE = 8, 1 << 16


@dataclass(frozen=True, eq=False)
class Choice:
    """A method that is ready to fit, the value of every option, given or not, and the layers to add."""

    name: str
    sharpener: Sharpener[Any]
    settings: dict[str, Any]
    layers: list[str]
    carried: list[str]
    """Layers that come from the coarse image, not from the method."""
    auto: bool = False


class Request:
    """Refuses what it can before any file is opened. It may serve many scenes, and builds each method once."""

    def __init__(self, method: MethodLike, options: Mapping[str, Any], *, guided: bool, framed: bool = False) -> None:
        self.method, self.options, self.guided, self.framed = method, dict(options), guided, framed
        self._choices: dict[tuple[str | None, bool], Choice] = {}
        self._auto = isinstance(method, str) and method == catalog.AUTO
        if self._auto and self.options.keys() <= _GENERAL.keys():
            check(self.options, _GENERAL, catalog.AUTO)
            settings = {key: option.default for key, option in _GENERAL.items()} | self.options
        else:
            settings = self._foresee().settings
        if settings["tile"] is not None and not _LEAST_TILE <= settings["tile"] <= _MOST_TILE:
            raise SharpnetError(
                f"--tile is {settings['tile']}. Give {_LEAST_TILE} to {_MOST_TILE} fine pixels, or leave it out."
            )
        if settings["compress"] not in ("deflate", "zstd", "none"):
            raise unknown("compression", settings["compress"], ("deflate", "zstd", "none"))
        self.reading = {key: settings[key] for key in READING}
        """The keywords for `open_inputs`."""

    def _foresee(self) -> Choice:
        """Without guides given, a product may yet bring its own."""
        try:
            return self.choose()
        except SharpnetError as error:
            if self.guided or self.framed:
                raise
            with suppress(SharpnetError):
                return self.choose(guided=True)
            raise error

    def choose(self, ratio: float | None = None, guided: bool | None = None) -> Choice:
        """The method for a scene whose coarse pixels are ``ratio`` times wider than its fine ones."""
        guided = self.guided if guided is None else guided
        meant = catalog.choose(guided, self.options, ratio=ratio, frames=self.framed) if self._auto else None
        if (meant, guided) not in self._choices:
            name, sharpener, settings = _method(meant or self.method, guided, self.options)
            layers, carried = _layers(sharpener, name, settings)
            if sharpener.guided and not guided:
                raise SharpnetError(f"{name} needs guides. Add a fine raster, or use --method atpk, which takes none.")
            if self.framed and not sharpener.takes_frames:
                raise SharpnetError(
                    f"{name} takes one coarse image. Leave out --frame, or use --method backprojection or pocs."
                )
            self._choices[meant, guided] = Choice(name, sharpener, settings, layers, carried, self._auto)
        return self._choices[meant, guided]


def _method(method: MethodLike, guided: bool, options: dict[str, Any]) -> tuple[str, Sharpener[Any], dict[str, Any]]:
    """The method's name and module, and the value of every option, given or not."""
    if isinstance(method, nn.Module):
        name, module = type(method).__name__, method
        stated = dict(module.stated) if isinstance(module, Sharpener) else {}
        if guided or options.keys() & {"resolution", "like"}:  # These set the fine grid.
            stated.pop("factor", None)
        known = {key: option._replace(default=stated.get(key, option.default)) for key, option in _GENERAL.items()}
        check(options, known, name)
        known |= _own_options(module)
    else:
        name, config = catalog.resolve(method, guided, options)
        known = catalog.options(config)
        known |= {
            key: option._replace(default=config.get(key)) if key in SCENE else option
            for key, option in _GENERAL.items()
        }
        check(options, known, name)
        module = catalog.build(config, {key: value for key, value in options.items() if key not in _GENERAL})
    if not isinstance(module, Sharpener):
        from sharpnet.methods.module_adapter import Plain

        module = Plain(module)
    return name, module, {key: option.default for key, option in known.items()} | options


def _own_options(module: nn.Module) -> dict[str, Option]:
    """For the record: the keywords of a module that it keeps under their own names, where they are plain values."""
    kept = {key: vars(module).get(key) for key in options_of(type(module)) if key not in _GENERAL}
    return {key: Option(Any, value) for key, value in kept.items() if isinstance(value, bool | int | float | str)}


def _layers(sharpener: Sharpener[Any], name: str, settings: dict[str, Any]) -> tuple[list[str], list[str]]:
    asked = settings["layers"] or []
    layers = [layer.strip() for layer in (asked.split(",") if isinstance(asked, str) else asked)]
    if settings["uncertainty"] and "standard_error" not in sharpener.layers:
        raise SharpnetError(f"{name} gives no standard error with these options. Use sharpnet, local-ridge or kriging.")
    for layer in layers:
        if layer not in (*sharpener.layers, *CARRIED):
            raise unknown(f"layer of {name}", layer, (*sharpener.layers, *CARRIED))
    own = [layer for layer in layers if layer not in CARRIED]
    return own + ["standard_error"] * settings["uncertainty"], [layer for layer in CARRIED if layer in layers]
