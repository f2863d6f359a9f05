"""The methods by name. Each is a file in configs/method, and reading them imports no torch."""

import copy
import logging
import os
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

import yaml

from sharpnet.config.typed_yaml import read_yaml
from sharpnet.errors import SharpnetError, unknown
from sharpnet.utils.input_roles import Role
from sharpnet.utils.options import Option, check, options_of, takes_anything
from sharpnet.utils.resources import shipped, shipped_weights
from sharpnet.utils.tested_ratios import TESTED_RATIOS, is_tested

AUTO = "auto"
_NOT_OPTIONS = ("_target_", "about", "presets", "_recursive_")
_NETWORK_OPTIONS = {
    "checkpoint": Option(str | os.PathLike[str] | None, None),
    "guides": Option(Sequence[str] | None, None),
    "standardise": Option(bool, False),
    "exact": Option(bool, False),
}


def names() -> list[str]:
    """Return the names of the shipped methods.

    >>> "atprk" in names()
    True
    """
    return list(_files("method"))


def networks() -> list[str]:
    """Return the names of the shipped networks that have no weights, and are methods only once they are trained.

    >>> networks()
    ['residual-cnn', 'unet']
    """
    return list(_files("network"))


def config(name: str) -> dict[str, Any]:
    """Return a shipped method's config: its ``_target_``, its ``about`` entry, and the options that it sets.

    >>> config("atprk")["_target_"]
    'sharpnet.methods.ATPRK'
    """
    path = _files("method").get(name) or _files("network").get(name)
    if path is None:
        raise unknown("method", name, [AUTO, *names(), *networks()])
    return copy.deepcopy(_read(path))


@cache
def _files(group: str) -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in (shipped("configs") / group).glob("*.yaml")))


def _shipped_as(target: object) -> str | None:
    """Return the name of the shipped method or network that builds a ``_target_``, if there is one."""
    paths = _files("method") | _files("network")
    return next((name for name, path in paths.items() if _read(path)["_target_"] == target), None)


@cache
def _read(path: Path) -> dict[str, Any]:
    return yaml.safe_load(path.read_bytes())


def resolve(
    method: str | os.PathLike[str] | Mapping[str, Any], guided: bool, given: Mapping[str, Any] | None = None
) -> tuple[str, dict[str, Any]]:
    """Return the name and the config of a method.

    Args:
        method: A name, ``NAME:PRESET``, ``auto``, a config with ``_target_``, or such a config's YAML file.
        guided: Whether there are guides. It matters only for ``auto``.
        given: The user's options. They matter only for ``auto``.

    >>> resolve({"_target_": "sharpnet.methods.ATPRK"}, guided=True)[0]
    'atprk'
    """
    if isinstance(method, Mapping):
        dotted = str(method.get("_target_", ""))
        return _shipped_as(dotted) or dotted.rpartition(".")[2], dict(method)
    if isinstance(method, str) and not is_file(method):
        name, colon, preset = method.partition(":")
        name = choose(["guides"] if guided else [], given) if method == AUTO else name
        if colon and not presets(config(name)):
            raise SharpnetError(f"{name} has no presets: only published methods do. Leave out ':{preset}'.")
        return name, with_preset(config(name), preset if colon else None)
    if not isinstance(method, str | os.PathLike):
        raise SharpnetError(f"method is {method!r}. Give a name from 'sharpnet methods', a config or a module.")
    path = Path(method).expanduser()
    found = read_yaml(path, "Give a YAML file with a _target_ line.")
    if not isinstance(found, dict) or not found.get("_target_"):
        raise SharpnetError(f"{path} has no _target_. Add the class to build, such as '_target_: my_module.MyMethod'.")
    if (folder := str(path.absolute().parent)) not in sys.path:  # The class may be in a module beside the file.
        sys.path.append(folder)
    if isinstance(weights := found.get("checkpoint"), str) and (path.parent / weights).is_file():
        found["checkpoint"] = str(path.parent / weights)
    return path.stem, found


def is_file(method: object) -> bool:
    """Tell whether a method is given as a YAML file.

    >>> is_file("mine.YAML"), is_file("atprk")
    (True, False)
    """
    return isinstance(method, os.PathLike) or (isinstance(method, str) and method.lower().endswith((".yaml", ".yml")))


def presets(method: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the options of each preset of a config. A config that lists none has those shipped for its class.

    >>> list(presets(config("atprk"))), presets(config("bicubic"))
    (['paper', 'tuned'], {})
    """
    if "presets" not in method and (name := _shipped_as(method.get("_target_"))):
        method = config(name)
    found = method.get("presets", {})
    if not isinstance(found, Mapping) or not all(isinstance(each, Mapping | None) for each in found.values()):
        raise SharpnetError(f"presets is {found!r}. Give each one's name and options, like 'quick: {{trees: 10}}'.")
    return {str(name): dict(each or {}) for name, each in found.items()}


def variants() -> list[str]:
    """Return the names of the shipped methods, each followed by ``NAME:PRESET`` for its presets but the default.

    >>> [name for name in variants() if name.startswith("dck")]
    ['dck', 'dck:paper']
    """
    found = []
    for name in names():
        own = config(name)
        found += [name, *(f"{name}:{preset}" for preset in presets(own) if preset != own.get("preset"))]
    return found


def chosen_preset(method: Mapping[str, Any]) -> str | None:
    """Return the name of the preset that a config runs with, or None if it has none."""
    return method["preset"] if "preset" in method and presets(method) else None


def with_preset(method: Mapping[str, Any], preset: object) -> dict[str, Any]:
    """Return a config with another preset chosen. It is unchanged if ``preset`` is None or the method has none.

    >>> with_preset(config("atprk"), "paper")["preset"]
    'paper'
    """
    if preset is None or not (known := presets(method)):
        return dict(method)
    if not isinstance(preset, str) or preset not in known:
        raise unknown("preset", str(preset), known)
    return {**method, "preset": preset}


def keywords(method: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that a config passes to its class: its own options, over those of its chosen preset.

    >>> keywords(config("dck") | {"preset": "paper", "neighbours": 3})["covariates"]
    1
    """
    own = {key: value for key, value in method.items() if key not in _NOT_OPTIONS}
    if "preset" not in own or not (known := presets(method)):
        return own
    with_preset(method, preset := own.pop("preset"))  # It checks the name.
    return known.get(preset, {}) | own


def files(method: Mapping[str, Any]) -> list[str]:
    """Return the files that a config names at any depth, and the shipped weights if the method runs on them."""
    paths = [os.path.expanduser(value) for _, value in _leaves(method) if isinstance(value, str | Path)]
    learned = method.get("_target_") == config("sharpnet")["_target_"] and method.get("checkpoint") is None
    return list(filter(os.path.isfile, paths)) + [str(shipped_weights())] * learned


def targets(method: Mapping[str, Any]) -> tuple[str, ...]:
    """Return every ``_target_`` in a config, at any depth.

    >>> targets({"_target_": "mine.Net", "encoder": {"_target_": "blocks.Encoder"}})
    ('mine.Net', 'blocks.Encoder')
    """
    return tuple(str(value) for key, value in _leaves(method) if key == "_target_")


def _leaves(value: Any, key: Any = None) -> Iterator[tuple[Any, Any]]:
    """Yield each plain value in nested mappings and lists, with the key that it stands under."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _leaves(item, name)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item, key)
    else:
        yield key, value


def trainer_name(method: Mapping[str, Any]) -> str | None:
    """Return the name of the trainer that a method's config asks for, or None if the method needs no training."""
    about = method.get("about")
    return about.get("trainer") if isinstance(about, Mapping) else None


def listing() -> list[dict[str, Any]]:
    """Return the name, summary, source and need for guides of ``auto`` and of each shipped method."""
    low, high = TESTED_RATIOS
    summary = f"temporal with references; else sharpnet at factors of {low:g} to {high:g}; else local-ridge or atpk"
    auto = {"name": AUTO, "summary": summary}
    return [
        {"source": None, "guided": False} | entry
        for entry in (auto, *({"name": n} | config(n)["about"] for n in (*names(), *networks())))
    ]


def choose(roles: Collection[Role], given: Mapping[str, Any] | None = None, *, ratio: float | None = None) -> str:
    """Return the method that ``auto`` stands for, given the inputs' roles, the options and the ratio."""
    given, guided = given or {}, "guides" in roles
    if "references" in roles:
        return "temporal"
    if "frames" in roles and not guided:
        return "backprojection"
    if (database := given.get("database")) is not None:
        from sharpnet.io.database import peek

        if not isinstance(database, str | os.PathLike):
            raise SharpnetError(f"database is {database!r}. Give the path of a file that 'sharpnet train' wrote.")
        return peek(database).method
    if "checkpoint" in given or ((ratio is None or is_tested(ratio)) and not _needs_classic(guided, given)):
        return "sharpnet"
    return "local-ridge" if guided else "atpk"


def _needs_classic(guided: bool, given: Mapping[str, Any]) -> bool:
    """Return whether an option or layer is asked for that local-ridge or atpk has, but the learned method lacks."""
    if not given:
        return False
    own = options(config("local-ridge" if guided else "atpk")).keys() - options(config("sharpnet")).keys()
    return bool(own & given.keys()) or "coefficients" in str(given.get("layers"))


def options(method: Mapping[str, Any]) -> dict[str, Option]:
    """Return every option of a method's config, with the values of the config and its preset as the defaults."""
    found, given = network_options(method) | options_of(target(method)), keywords(method)
    found = {name: option._replace(default=given.get(name, option.default)) for name, option in found.items()}
    if choices := tuple(presets(method)):
        return {"preset": Option(Literal[choices], method.get("preset"))} | found
    return found


def network_options(method: Mapping[str, Any]) -> dict[str, Option]:
    """Return the options that a user's network has beside its constructor's. Shipped methods and trainers have none.

    They choose its weights and its inputs, and `sharpnet.config.networks.build_method` applies them.

    >>> list(network_options(config("unet"))), network_options(config("atprk"))
    (['checkpoint', 'guides', 'standardise', 'exact'], {})
    """
    kind = target(method)
    bases = {base.__name__ for base in kind.__mro__} if isinstance(kind, type) else {"Module"}  # A function makes one.
    if "Module" not in bases or str(method["_target_"]).startswith("sharpnet.methods."):
        return {}
    own = options_of(kind).keys() - {"guides"}  # A constructor may take the guides' names too, to size its layers.
    offered = ["checkpoint"] if "Sharpener" in bases else _NETWORK_OPTIONS
    return {name: _NETWORK_OPTIONS[name] for name in offered if name not in own}


def build(method: str | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Any:
    """Build the object that a config describes. Misspelt and ill-typed options are refused.

    Args:
        method: A shipped method's name, or a config with ``_target_``.
        overrides: Options that replace those of the config and of its preset. ``preset`` chooses another preset.

    >>> type(build("atprk", {"neighbours": 3})).__name__
    'ATPRK'
    """
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    found = config(method) if isinstance(method, str) else method
    given = keywords({**found, **(overrides or {})})
    known, loose = options_of(target(found)), takes_anything(target(found))
    label = method if isinstance(method, str) else resolve(found, guided=True)[0]
    added = {key: option for key, option in network_options(found).items() if key not in known}
    check({key: value for key, value in given.items() if key in known | added or not loose}, known | added, label)
    given = {key: value for key, value in given.items() if key not in added}
    nested = {key: value for key, value in given.items() if isinstance(value, Mapping) and "_target_" in value}
    nested = nested if found.get("_recursive_", True) else {}
    try:
        # Plain values bypass Hydra, which would read "${...}" in them and refuse numpy's numbers.
        return instantiate({"_target_": found["_target_"], **nested}, _partial_=True, _convert_="all")(
            **{key: value for key, value in given.items() if key not in nested}
        )
    except InstantiationException as error:
        raise SharpnetError(f"Cannot build {label}: {error.__cause__ or error}. Check its config.") from error


def target(method: Mapping[str, Any]) -> Any:
    """Import and return the class or function that a config's ``_target_`` names."""
    from hydra.utils import get_object

    if not isinstance(method.get("_target_"), str):
        raise SharpnetError(
            "A method's config has no _target_. Give it the class to build, such as my_module.MyMethod."
        )
    logging.getLogger("hydra.utils").disabled = True  # It would log the error that is raised here.
    try:
        return get_object(method["_target_"])
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise SharpnetError(f"Cannot import {method['_target_']} ({cause}). Put its folder on PYTHONPATH.") from error
