"""Expand a command line, and the experiment that it names, into every combination of settings."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from omegaconf import DictConfig, OmegaConf

from sharpnet.config import schema
from sharpnet.config.composer import GROUPS, MOST_RUNS, Composer, spell, top_key
from sharpnet.errors import SharpnetError, unknown

VARIANT = "variant"

_OF_THE_SWEEP = (
    "experiment",
    "launcher",
    "hydra",
    "variants",
    "grid",
    "plot",
    "columns",
    "baseline",
    "about",
    "format",
)

Axes = dict[str, list[str]]
"""Each key's values, in Hydra's grammar."""


@dataclass
class Combination:
    """The settings for one value of each key."""

    labels: dict[str, str]
    """The value of each swept key, as tables show it."""
    name: str
    """The method's name."""
    settings: schema.Settings
    common: set[str]
    """The options that were given to all methods rather than to this one."""


@dataclass(frozen=True)
class Expansion:
    """Everything that a command line asks for."""

    shared: dict[str, str]
    """The overrides that hold for the whole sweep, such as its experiment and launcher."""
    settings: schema.Settings
    """The settings that those overrides give."""
    axes: Axes
    combinations: list[Combination]


def expand(composer: Composer, given: Mapping[str, str]) -> Expansion:
    """Cross the values of the command line, the experiment's grid and its variants.

    Args:
        composer: It finds the config files.
        given: The command line, from `split_arguments`.

    >>> found = expand(Composer(), {"method": "atpk", "data.factor": "4,10"})
    >>> [each.settings.data.factor for each in found.combinations]
    [4.0, 10.0]
    """
    shared = {key: _single(composer, key, text) for key, text in given.items() if top_key(key) in _OF_THE_SWEEP}
    config, (_, settings) = composer.compose(shared), composer.resolve(shared)
    if config.hydra.callbacks:
        raise SharpnetError("sharpnet does not run Hydra callbacks. Remove hydra.callbacks from the config.")
    axes = _axes(composer, config, settings, {key: text for key, text in given.items() if key not in shared})
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise SharpnetError(
            f"This sweep has {count:,} runs or more, and the limit is {MOST_RUNS:,}. Give fewer values."
        )
    swept = [key for key, values in axes.items() if len(values) > 1]
    variants = {str(label): _variant(label, own) for label, own in settings.variants.items()}
    if "method.factor" in axes or any("method.factor" in own for own in variants.values()):
        raise SharpnetError("A method takes its factor from the data. Write data.factor in place of method.factor.")

    combinations = []
    for values in itertools.product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        labels = {key: chosen[key] if key == VARIANT else chosen[key].strip("'\"") for key in swept}
        own = variants[chosen.pop(VARIANT)] if variants else {}
        common = {key.split(".")[1] for key in chosen.keys() - own.keys() if key.startswith("method.")}
        combinations.append(Combination(labels, *composer.resolve(shared | chosen | own), common))
    return Expansion(shared, settings, axes, combinations)


def split_arguments(arguments: Sequence[str]) -> dict[str, str]:
    """Return KEY=VALUE arguments as a dict. A key that is given twice is refused."""
    found: dict[str, str] = {}
    for argument in arguments:
        key, _, text = (part.strip() for part in argument.partition("="))
        if not key or not text or key.startswith("~"):
            raise SharpnetError(
                f"'{argument}' is not KEY=VALUE. Write method=atprk,gwrk with no spaces, and a folder as data.root=DIR."
            )
        key = key.replace("launcher.", "hydra.launcher.", 1) if key.lstrip("+").startswith("launcher.") else key
        key = key if top_key(key) in ("hydra", "variants", "grid") else key.lstrip("+")
        if key in found:
            raise SharpnetError(f"{key} is given twice. Join its values with a comma: {key}={found[key]},{text}.")
        found[key] = text
    return found


def _single(composer: Composer, key: str, text: str) -> str:
    first, *others = composer.choices(key, text)
    if others:
        raise SharpnetError(f"{key} holds for a whole sweep, so it cannot be swept. Give one value, or a [list].")
    return first


def _axes(composer: Composer, config: DictConfig, settings: schema.Settings, given: Mapping[str, str]) -> Axes:
    """Return the values of each key: the variants, then the experiment's grid, which the command line overrides."""
    labels = [str(label) for label in settings.variants]
    axes: Axes = {VARIANT: labels} if labels else {}
    listed = {key: value for key, value in settings.grid.items() if isinstance(value, list)}
    for key, value in ({**(OmegaConf.select(config, "hydra.sweeper.params") or {})} | settings.grid).items():
        if top_key(key) in _OF_THE_SWEEP or value == [] or (key in GROUPS and isinstance(value, Mapping)):
            raise SharpnetError(
                f"The grid cannot sweep {key} over {value}. Write its lines like 'data.factor: [4, 10]'."
            )
        if isinstance(value, str):
            axes[key.lstrip("+")] = composer.choices(key.lstrip("+"), value)
        else:
            axes[key.lstrip("+")] = list(dict.fromkeys(map(spell, listed.get(key, [value]))))
    for key, text in given.items():
        axes[key] = _pick(text, labels) if key == VARIANT else composer.choices(key, text)
    for key in axes.keys() - {VARIANT}:
        if labels and all(key in _variant(label, own) for label, own in settings.variants.items()):
            raise SharpnetError(f"Every variant sets its own {key}. Choose among them with variant={labels[0]}.")
    return axes


def _pick(text: str, labels: Sequence[str]) -> list[str]:
    """Return the variants named in a comma-separated list. A label may hold commas itself."""
    picked, rest = [], f"{text},"
    while rest:
        matches = [label for label in labels if rest.startswith(f"{label},")]
        if not matches:
            raise unknown(VARIANT, rest.partition(",")[0], labels)
        picked.append(max(matches, key=len))
        rest = rest[len(picked[-1]) + 1 :].lstrip()
    return list(dict.fromkeys(picked))


def _variant(label: object, own: Mapping[str, Any]) -> dict[str, str]:
    """Return a variant's overrides. Its plain keys are the method's options; groups and dotted keys are kept."""
    if isinstance(label, bool):
        raise SharpnetError("YAML reads a variant's label of yes, no, on or off as true or false. Put it in quotes.")
    if shared := [key for key in own if top_key(key) in ("experiment", "launcher", "hydra", "plot")]:
        raise SharpnetError(f"The variant '{label}' sets {shared[0]}, which holds for a whole sweep. Move it out.")
    return {key if "." in key or key in GROUPS else f"method.{key}": spell(value) for key, value in own.items()}
