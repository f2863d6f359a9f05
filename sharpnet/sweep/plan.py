"""From a command line to the checked list of runs. Every mistake is refused here, before any work."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from omegaconf import DictConfig, OmegaConf

from sharpnet.benchmark.candidates import Method
from sharpnet.config import catalog
from sharpnet.errors import SharpnetError, unknown
from sharpnet.sweep import schema
from sharpnet.sweep.hydra_config import GROUPS, MOST_RUNS, Composer, spell
from sharpnet.sweep.pairs import check_data
from sharpnet.sweep.scenes import Inventory
from sharpnet.sweep.trial import Trial, digest
from sharpnet.training.run import trainer_config, trainer_name
from sharpnet.utils import devices

VARIANT = "variant"

_OWN_TRAINER = "auto"
_OF_THE_SWEEP = ("experiment", "launcher", "hydra", "variants", "grid", "plot", "columns", "about", "format")
_OF_THE_RESULTS = ("experiment", "variants", "grid")

Axes = dict[str, list[str]]
"""Each key's values, in Hydra's grammar."""


@dataclass(frozen=True)
class Point:
    """One combination of the swept values. Several points may share a run."""

    labels: dict[str, str]
    run: Trial


@dataclass(frozen=True)
class Plan:
    name: str
    """The same for the same command under any launcher, so that it finds its earlier runs."""
    composer: Composer
    shared: dict[str, str]
    """The settings that hold for the whole sweep, such as its experiment and launcher."""
    settings: schema.Settings
    keys: list[str]
    """Those that the command or the experiment gives values for."""
    points: list[Point]
    notes: list[str]

    @property
    def runs(self) -> list[Trial]:
        return list({point.run.key: point.run for point in self.points}.values())


def make_plan(arguments: Sequence[str], folders: Sequence[str | os.PathLike[str]] = ()) -> Plan:
    composer = Composer(folders)
    shared, settings, axes, drafts = _expand(composer, split_arguments(arguments))
    swept = [key for key, values in axes.items() if len(values) > 1]
    notes, inventory = [*_drop_foreign_options(drafts), *_choose_trainers(drafts, composer)], Inventory()
    # All methods are scored on the same scenes, so none sees those that any was trained on.
    holding_out = any(draft.settings.trainer for draft in drafts)
    points = [Point(draft.labels, _run(draft, inventory, holding_out)) for draft in drafts]
    if holding_out and (run := points[0].run).data.train is None:
        notes.append(f"Only the {len(run.scenes)} scene(s) held out from training were scored.")
    if any(scene.source.coarse for point in points for scene in point.run.scenes):
        notes.append("Real pairs keep their observed coarse image, whatever the factor and the degradation.")

    title = shared.get("experiment", "").strip("'") or "-".join(key.rpartition(".")[2] for key in swept) or "single"
    decisive = [axes, {key: value for key, value in shared.items() if _top(key) in _OF_THE_RESULTS}]
    name = f"{os.path.basename(title)[:60]}-{digest(decisive)[:6]}"
    return Plan(name, composer, shared, settings, list(axes), points, notes)


def single_point(
    given: Mapping[str, str], folders: Sequence[str | os.PathLike[str]] = ()
) -> tuple[str, schema.Settings]:
    """The method's name and the settings, with its trainer's whole config, where each key has one value."""
    composer = Composer(folders)
    _, _, axes, (draft, *others) = _expand(composer, given)
    if others:
        key = next(key for key, values in axes.items() if len(values) > 1)
        raise SharpnetError(f"{key} has several values, but this trains one model. Give one, or use 'sharpnet sweep'.")
    settings = draft.settings
    settings.trainer = trainer_config(draft.name, settings.method, _spelt_out(settings.trainer), composer.folders)
    return draft.name, settings


@dataclass
class _Draft:
    labels: dict[str, str]
    name: str
    settings: schema.Settings
    common: set[str]
    """The options that were given to all methods rather than to this one."""


def _expand(composer: Composer, given: Mapping[str, str]) -> tuple[dict[str, str], schema.Settings, Axes, list[_Draft]]:
    """What holds for the whole sweep as text and as settings, each key's values, and every combination of them."""
    shared = {key: _single(composer, key, text) for key, text in given.items() if _top(key) in _OF_THE_SWEEP}
    config, (_, settings) = composer.compose(shared), composer.resolve(shared)
    axes = _axes(composer, config, settings, {key: text for key, text in given.items() if key not in shared})
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise SharpnetError(
            f"This sweep has {count:,} runs or more, and the limit is {MOST_RUNS:,}. Give fewer values."
        )
    swept = [key for key, values in axes.items() if len(values) > 1]
    variants = {str(label): _variant(label, own) for label, own in settings.variants.items()}
    if "method.factor" in axes or any("method.factor" in own for own in variants.values()):
        raise SharpnetError("A method takes its factor from the data. Write data.factor in place of method.factor.")

    drafts = []
    for values in itertools.product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        labels = {key: chosen[key] if key == VARIANT else chosen[key].strip("'\"") for key in swept}
        own = variants[chosen.pop(VARIANT)] if variants else {}
        common = {key.split(".")[1] for key in chosen.keys() - own.keys() if key.startswith("method.")}
        drafts.append(_Draft(labels, *composer.resolve(shared | chosen | own), common))
    return shared, settings, axes, drafts


def _top(key: str) -> str:
    return key.lstrip("+").replace("/", ".").partition(".")[0]


def split_arguments(arguments: Sequence[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for argument in arguments:
        key, _, text = (part.strip() for part in argument.partition("="))
        if not key or not text or key.startswith("~"):
            raise SharpnetError(
                f"'{argument}' is not KEY=VALUE. Write method=atprk,gwrk with no spaces, and a folder as data.root=DIR."
            )
        key = key.replace("launcher.", "hydra.launcher.", 1) if key.lstrip("+").startswith("launcher.") else key
        key = key if _top(key) in ("hydra", "variants", "grid") else key.lstrip("+")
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
    """The variants, then the experiment's keys, then the command line's, whose values replace the experiment's."""
    labels = [str(label) for label in settings.variants]
    axes: Axes = {VARIANT: labels} if labels else {}
    listed = {key: value for key, value in settings.grid.items() if isinstance(value, list)}
    for key, value in ({**(OmegaConf.select(config, "hydra.sweeper.params") or {})} | settings.grid).items():
        if _top(key) in _OF_THE_SWEEP or value == [] or (key in GROUPS and isinstance(value, Mapping)):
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
    """The variants named in a list. A label may hold commas itself."""
    picked, rest = [], f"{text},"
    while rest:
        matches = [label for label in labels if rest.startswith(f"{label},")]
        if not matches:
            raise unknown(VARIANT, rest.partition(",")[0], labels)
        picked.append(max(matches, key=len))
        rest = rest[len(picked[-1]) + 1 :].lstrip()
    return list(dict.fromkeys(picked))


def _variant(label: object, own: Mapping[str, Any]) -> dict[str, str]:
    """A variant as settings. Its plain keys are the method's options; groups and dotted keys are taken as they are."""
    if isinstance(label, bool):
        raise SharpnetError("YAML reads a variant's label of yes, no, on or off as true or false. Put it in quotes.")
    if shared := [key for key in own if _top(key) in ("experiment", "launcher", "hydra", "plot")]:
        raise SharpnetError(f"The variant '{label}' sets {shared[0]}, which holds for a whole sweep. Move it out.")
    return {key if "." in key or key in GROUPS else f"method.{key}": spell(value) for key, value in own.items()}


def _drop_foreign_options(drafts: Sequence[_Draft]) -> list[str]:
    """An option given to all methods reaches those that take it, so a baseline can join any sweep."""
    options = {draft.name: catalog.options(draft.settings.method) for draft in drafts}
    known, notes = {option for found in options.values() for option in found}, []
    for draft in drafts:
        for option in sorted((draft.common & known) - options[draft.name].keys()):
            del draft.settings.method[option]
            notes.append(f"{draft.name} has no option {option}, and ran without it.")
    for draft in drafts:
        for option in draft.common - known if len(options) > 1 else ():
            raise unknown("option of these methods", option, sorted(known))
    return list(dict.fromkeys(notes))


def _choose_trainers(drafts: Sequence[_Draft], composer: Composer) -> list[str]:
    """Leave each draft with its trainer's whole config, or with none."""
    notes, offered, taken = [], set[str](), set[str]()
    wanted = any(draft.settings.trainer.get("_target_") for draft in drafts)
    for draft in drafts:
        method, given, draft.settings.trainer = draft.settings.method, draft.settings.trainer, {}
        if not given.get("_target_") and len(given) > 1:
            raise SharpnetError("The trainer has options but no _target_. Add trainer=auto, or drop them.")
        if trainer_name(method) is None or method.get("database"):
            continue
        if given.get("_target_") == _OWN_TRAINER:
            own = trainer_config(draft.name, method, {}, composer.folders)
            known = catalog.options(own)
            offered, taken = offered | given.keys() - {"_target_"}, taken | known.keys()
            draft.settings.trainer = own | {key: value for key, value in given.items() if key in known}
        elif given.get("_target_"):
            draft.settings.trainer = given
        elif "database" in catalog.options(method):
            notes.append(f"{draft.name} has no database. Add trainer=auto, or method.database=FILE.")
    for option in sorted(offered - taken):
        raise unknown("option of the trainers", option, sorted(taken))
    if wanted and not any(draft.settings.trainer for draft in drafts):
        notes.append("No method here needs training, so the trainer was not used.")
    return list(dict.fromkeys(notes))


def _spelt_out(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """A trainer's settings without a ``_target_`` that stands for none or for the method's own."""
    return {key: value for key, value in trainer.items() if key != "_target_" or value not in (None, _OWN_TRAINER)}


def _run(draft: _Draft, inventory: Inventory, holding_out: bool) -> Trial:
    settings, data = draft.settings, draft.settings.data
    check_data(data)
    if not 1 <= settings.threads <= 1024 or not 0 <= settings.seed < 2**32:
        raise SharpnetError(
            "threads must be from 1 to 1024, and seed from 0 to 4294967295. Correct the one that is not."
        )
    if settings.device != "auto" and not settings.device.startswith("cuda"):  # Only the workers need have a GPU.
        devices.resolve(settings.device)
    if os.path.exists(root := os.path.expanduser(data.root)):
        data = replace(data, root=os.path.abspath(root))
    if data.train is not None and os.path.exists(root := os.path.expanduser(data.train)):
        data = replace(data, train=os.path.abspath(root))

    method, trainer = settings.method, settings.trainer or None
    if trainer and data.target != "observed":
        raise SharpnetError(f"{draft.name} is trained on the images as they are. Leave out data.target.")
    for config in (Method.of(method).configured(data.factor, settings.seed), trainer):
        if config is not None:
            _check_builds(config, draft.name)
    code = inventory.code(*filter(None, (method, trainer))) | inventory.files([data.formula])
    own = settings.seed, settings.device, settings.threads
    scenes = inventory.scenes(data, holding_out)
    lessons = inventory.lessons(data, scenes) if trainer else ()
    return Trial(draft.name, method, trainer, data, *own, scenes, code, lessons)


def _check_builds(config: Mapping[str, Any], name: str) -> None:
    try:
        catalog.build(config)
    except SharpnetError:
        raise
    except Exception as error:  # A user's constructor may raise anything.
        known = catalog.options(config)
        for option in config.keys() - {"_target_", "about", *known} if isinstance(error, TypeError) else ():
            raise unknown(f"option of {name}", option, known) from error
        raise SharpnetError(f"Cannot build {name}: {type(error).__name__}: {error}. Check its config.") from error
