"""What a caller asked for: the options, checked, and the method that they mean."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import nn

from sharpnet.config import catalog
from sharpnet.errors import SharpnetError, listening, unknown, warn
from sharpnet.io.inputs.options import ReadOptions
from sharpnet.io.inputs.time_and_angle import CARRIED
from sharpnet.scene.load import SensorOptions
from sharpnet.sharpener import Sharpener
from sharpnet.utils.input_roles import EXTRA_ROLES, Role
from sharpnet.utils.options import Option, check, options_of
from sharpnet.utils.paths import PathLike

MethodLike = str | os.PathLike[str] | Mapping[str, Any] | nn.Module
Group = TypeVar("Group")

_LEAST_TILE, _MOST_TILE = 8, 1 << 16


@dataclass(frozen=True)
class OutputOptions:
    """What a run writes and shows. See `sharpnet.sharpen`."""

    tile: int | None = None
    uncertainty: bool = False
    layers: Sequence[str] | None = None
    cog: bool = False
    compress: str = "deflate"
    plot: PathLike | None = None
    save_model: PathLike | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.tile is not None and not _LEAST_TILE <= self.tile <= _MOST_TILE:
            raise SharpnetError(
                f"--tile is {self.tile}. Give {_LEAST_TILE} to {_MOST_TILE} fine pixels, or leave it out."
            )
        if self.compress not in ("deflate", "zstd", "none"):
            raise unknown("compression", self.compress, ("deflate", "zstd", "none"))


GENERAL_OPTIONS = options_of(SensorOptions) | options_of(ReadOptions) | options_of(OutputOptions)
"""The options that every method has."""


@dataclass(frozen=True, eq=False)
class Choice:
    """A method that is ready to fit, with its options and the layers to add."""

    name: str
    sharpener: Sharpener[Any]
    settings: dict[str, Any]
    """The value of every option that shapes the result, given or not. Results record them."""
    layers: list[str]
    carried: list[str]
    """Layers that come from the coarse image, not from the method."""
    auto: bool = False

    @property
    def sensor(self) -> SensorOptions:
        return _group(SensorOptions, self.settings)


class Request:
    """A method and options that have been checked. It may serve many scenes, and builds each method once.

    ``roles`` are those of the inputs that come with the coarse image, such as ``"guides"``. The layers in ``wanted``
    are added if the method has them.
    """

    def __init__(
        self, method: MethodLike, options: Mapping[str, Any], roles: Collection[Role] = (), wanted: Sequence[str] = ()
    ) -> None:
        self.method, self.options, self.roles, self._wanted = method, dict(options), frozenset(roles), wanted
        self._choices: dict[tuple[str | None, frozenset[Role]], Choice] = {}
        self._auto = isinstance(method, str) and method == catalog.AUTO
        if self._auto and self.options.keys() <= GENERAL_OPTIONS.keys():
            check(self.options, GENERAL_OPTIONS, catalog.AUTO)
            settings = self.options
        else:
            settings = self._check_method().settings
        self.reading, self.output = _group(ReadOptions, settings), _group(OutputOptions, self.options)

    def _check_method(self) -> Choice:
        """Refuse a method or its options before any file is opened, allowing that a product may bring guides."""
        try:
            return self.choose(self.roles)
        except SharpnetError as error:
            if self.roles:
                raise
            with suppress(SharpnetError):
                return self.choose({"guides"})
            raise error

    def choose(self, roles: Collection[Role], ratio: float | None = None) -> Choice:
        """Return the method for inputs in ``roles``, whose coarse pixels are ``ratio`` times wider than the fine."""
        meant = catalog.choose(roles, self.options, ratio=ratio) if self._auto else None
        key = meant, frozenset(roles)
        if key not in self._choices:
            name, sharpener, settings = _method(meant or self.method, "guides" in roles, self.options)
            layers, carried = _layers(sharpener, name, _group(OutputOptions, self.options))
            layers += [layer for layer in self._wanted if layer in sharpener.layers and layer not in layers]
            _check_roles(sharpener, name, roles)
            shaping = {key: value for key, value in settings.items() if key not in options_of(OutputOptions)}
            self._choices[key] = Choice(name, sharpener, shaping, layers, carried, self._auto)
        return self._choices[key]


def takes_role(method: MethodLike, options: Mapping[str, Any], role: Role) -> bool:
    """Tell whether a method uses inputs in ``role``. ``auto`` chooses one that does."""
    if isinstance(method, str) and method == catalog.AUTO:
        return True
    with listening([]):  # The run itself gives any warning.
        return role in _method(method, True, dict(options))[1].takes


def _group(kind: type[Group], options: Mapping[str, Any]) -> Group:
    """Build one of the groups of options from those of ``options`` that belong to it."""
    return kind(**{name: options[name] for name in options_of(kind) if name in options})


def _check_roles(sharpener: Sharpener[Any], name: str, roles: Collection[Role]) -> None:
    """Refuse inputs that a method lacks or would ignore. Guides that it does not use still set the fine grid."""
    if "guides" in sharpener.needs and "guides" not in roles:
        raise SharpnetError(f"{name} needs guides. Add a fine raster, or use --method atpk, which takes none.")
    for role, extra in EXTRA_ROLES.items():
        if role in sharpener.needs and role not in roles:
            raise SharpnetError(f"{name} needs {role}. Give them with {extra.flag}, or use another --method.")
        if role in roles and role not in sharpener.takes:
            raise SharpnetError(f"{name} takes no {role}. Leave out {extra.flag}, or use --method {extra.methods}.")


def _method(method: MethodLike, guided: bool, options: dict[str, Any]) -> tuple[str, Sharpener[Any], dict[str, Any]]:
    """Return the method's name and module, and the value of every option, given or not."""
    if isinstance(method, nn.Module):
        name, module = type(method).__name__, method
        stated = dict(module.stated) if isinstance(module, Sharpener) else {}
        if guided or options.keys() & {"resolution", "like"}:  # These set the fine grid.
            stated.pop("factor", None)
        known = {
            key: option._replace(default=stated.get(key, option.default)) for key, option in GENERAL_OPTIONS.items()
        }
        check(options, known, name)
        known |= _own_options(module)
    else:
        name, config = catalog.resolve(method, guided, options)
        config = catalog.with_preset(config, options.get("preset"))
        known, stated = catalog.options(config) | GENERAL_OPTIONS, catalog.keywords(config)
        known |= {key: known[key]._replace(default=stated.get(key)) for key in options_of(SensorOptions)}
        check(options, known, name)
        config |= {key: value for key, value in options.items() if key not in GENERAL_OPTIONS}
        is_network = catalog.network_options(config)
        module = _network(name, config, options.get("factor")) if is_network else catalog.build(config)
    if not isinstance(module, Sharpener):
        from sharpnet.methods.module_adapter import ModuleAdapter

        module = ModuleAdapter(module)
    return name, module, {key: option.default for key, option in known.items()} | options


def _network(name: str, config: Mapping[str, Any], factor: float | None) -> nn.Module:
    """Build a user's or a baseline network. Random weights are refused if it names a trainer, and else warned of."""
    from sharpnet.config import networks

    if networks.lacks_weights(networks.at_factor(config, factor)):
        remedy = "Train it with 'sharpnet train', and give the result as the option checkpoint."
        if catalog.trainer_name(config) == networks.TRAINER:
            raise SharpnetError(f"{name} has no weights. {remedy}")
        warn(f"{name} runs on random weights. {remedy}")
    return networks.build_method(config, factor)


def _own_options(module: nn.Module) -> dict[str, Option]:
    """Return the plain constructor arguments that a module keeps as attributes, for the result's tags."""
    kept = {key: vars(module).get(key) for key in options_of(type(module)) if key not in GENERAL_OPTIONS}
    return {key: Option(Any, value) for key, value in kept.items() if isinstance(value, bool | int | float | str)}


def _layers(sharpener: Sharpener[Any], name: str, output: OutputOptions) -> tuple[list[str], list[str]]:
    asked = output.layers or []
    layers = [layer.strip() for layer in (asked.split(",") if isinstance(asked, str) else asked)]
    if output.uncertainty and "standard_error" not in sharpener.layers:
        raise SharpnetError(f"{name} gives no standard error with these options. Use sharpnet, local-ridge or kriging.")
    for layer in layers:
        if layer not in (*sharpener.layers, *CARRIED):
            raise unknown(f"layer of {name}", layer, (*sharpener.layers, *CARRIED))
    own = [layer for layer in layers if layer not in CARRIED]
    if output.uncertainty:
        own.append("standard_error")
    return own, [layer for layer in CARRIED if layer in layers]
