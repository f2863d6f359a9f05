"""Turn a sweep's command line into a checked list of runs. Every mistake is refused here, before any work."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from sharpnet.benchmark.candidates import Method
from sharpnet.config import catalog, networks, schema
from sharpnet.config.combinations import Combination, expand, split_arguments
from sharpnet.config.composer import Composer, top_key
from sharpnet.errors import SharpnetError, unknown
from sharpnet.sweep.baseline import choose_baseline
from sharpnet.sweep.scenes import SceneFinder, check_data
from sharpnet.sweep.trial import Trial
from sharpnet.utils import devices
from sharpnet.utils.fingerprint import code_digest, digest
from sharpnet.utils.options import check_seed
from sharpnet.utils.paths import PathLike

_OF_THE_RESULTS = ("experiment", "variants", "grid")


@dataclass(frozen=True)
class SweepPoint:
    """One combination of the swept values. Several points may share a run."""

    labels: dict[str, str]
    run: Trial


@dataclass(frozen=True)
class SweepPlan:
    """The checked runs of a sweep, and the settings that they share."""

    name: str
    """The default folder name. It is the same under any launcher, so that a command finds its earlier runs."""
    composer: Composer
    shared: dict[str, str]
    """The settings that hold for the whole sweep, such as its experiment and launcher."""
    settings: schema.Settings
    keys: list[str]
    """The keys that the command or the experiment gives values for."""
    points: list[SweepPoint]
    notes: list[str]
    baseline: dict[str, str]
    """The swept values that the other combinations are compared with."""

    @property
    def runs(self) -> list[Trial]:
        """The distinct runs of all points."""
        return list({point.run.key: point.run for point in self.points}.values())


def make_plan(arguments: Sequence[str], folders: Sequence[PathLike] = ()) -> SweepPlan:
    """Check a sweep's overrides, and return its runs.

    Args:
        arguments: KEY=VALUE strings in Hydra's grammar.
        folders: The user's own config folders.

    >>> [run.name for run in make_plan(["method=atpk,atprk"]).runs]
    ['atpk', 'atprk']
    """
    composer = Composer(folders)
    expansion = expand(composer, split_arguments(arguments))
    shared, axes, combinations = expansion.shared, expansion.axes, expansion.combinations
    swept = [key for key, values in axes.items() if len(values) > 1]
    notes = [*_drop_foreign_options(combinations), *_choose_trainers(combinations, composer)]
    finder, code_of = SceneFinder(), cache(code_digest)
    # All methods are scored on the same scenes, so none sees those that any was trained on.
    holding_out = any(combination.settings.trainer for combination in combinations)
    points = [
        SweepPoint(combination.labels, _trial(combination, finder, code_of, holding_out))
        for combination in combinations
    ]
    if holding_out and (run := points[0].run).data.train is None:
        notes.append(f"Only the {len(run.scenes)} scene(s) held out from training were scored.")
    if any(scene.source.coarse for point in points for scene in point.run.scenes):
        notes.append("Real pairs keep their observed coarse image, whatever the factor and the degradation.")

    title = shared.get("experiment", "").strip("'") or "-".join(key.rpartition(".")[2] for key in swept) or "single"
    decisive = [axes, {key: value for key, value in shared.items() if top_key(key) in _OF_THE_RESULTS}]
    baseline = choose_baseline(expansion.settings.baseline, [point.labels for point in points])
    names = dict.fromkeys(scene.source.name for point in points for scene in point.run.scenes)
    for scene in expansion.settings.plot.maps:
        if scene not in names:
            raise unknown("scene of plot.maps", scene, names)
    name = f"{os.path.basename(title)[:60]}-{digest(decisive)[:6]}"
    return SweepPlan(name, composer, shared, expansion.settings, list(axes), points, notes, baseline)


def _drop_foreign_options(combinations: Sequence[Combination]) -> list[str]:
    """Remove a shared option from the methods that lack it, so a baseline can join any sweep. Return notes on it."""
    options = {combination.name: catalog.options(combination.settings.method) for combination in combinations}
    known, notes = {option for found in options.values() for option in found}, []
    for combination in combinations:
        for option in sorted((combination.common & known) - options[combination.name].keys()):
            del combination.settings.method[option]
            notes.append(f"{combination.name} has no option {option}, and ran without it.")
    for combination in combinations if len(options) > 1 else ():
        method = combination.settings.method
        if "checkpoint" in combination.common & method.keys() and not networks.fits_checkpoint(method):
            method["checkpoint"] = None
            notes.append(f"The checkpoint is not one of {combination.name}, which ran without it.")
    for combination in combinations:
        for option in combination.common - known if len(options) > 1 else ():
            raise unknown("option of these methods", option, sorted(known))
    return list(dict.fromkeys(notes))


def _choose_trainers(combinations: Sequence[Combination], composer: Composer) -> list[str]:
    """Give each combination its trainer's whole config, or none. Return notes for the user."""
    notes, offered, taken = [], set[str](), set[str]()
    wanted = any(combination.settings.trainer.get("_target_") for combination in combinations)
    for combination in combinations:
        method, given, combination.settings.trainer = combination.settings.method, combination.settings.trainer, {}
        method = networks.at_factor(method, combination.settings.data.factor)
        if not given.get("_target_") and len(given) > 1:
            raise SharpnetError("The trainer has options but no _target_. Add trainer=auto, or drop them.")
        if not given.get("_target_") and networks.lacks_weights(method):
            notes.append(f"{combination.name} is not trained. Add trainer=auto, or method.checkpoint=FILE.")
        if networks.trainer_name(method) is None or method.get("database"):
            continue
        if given.get("_target_") == schema.OWN_TRAINER:
            own = composer.trainer(combination.name, method, {})
            known = catalog.options(own)
            offered, taken = offered | given.keys() - {"_target_"}, taken | known.keys()
            combination.settings.trainer = own | {key: value for key, value in given.items() if key in known}
        elif given.get("_target_"):
            combination.settings.trainer = given
        elif "database" in catalog.options(method):
            notes.append(f"{combination.name} has no database. Add trainer=auto, or method.database=FILE.")
    for option in sorted(offered - taken):
        raise unknown("option of the trainers", option, sorted(taken))
    if wanted and not any(combination.settings.trainer for combination in combinations):
        notes.append("No method here needs training, so the trainer was not used.")
    return list(dict.fromkeys(notes))


def _trial(combination: Combination, finder: SceneFinder, code_of: Callable[..., str], holding_out: bool) -> Trial:
    settings, data = combination.settings, combination.settings.data
    check_data(data)
    check_seed(settings.seed)
    if not 1 <= settings.threads <= 1024:
        raise SharpnetError(f"threads is {settings.threads}. Give a whole number from 1 to 1024.")
    if settings.device != "auto" and not settings.device.startswith("cuda"):  # Only the workers need have a GPU.
        devices.resolve(settings.device)
    if os.path.exists(root := os.path.expanduser(data.root)):
        data = replace(data, root=os.path.abspath(root))
    if data.train is not None and os.path.exists(root := os.path.expanduser(data.train)):
        data = replace(data, train=os.path.abspath(root))

    method, trainer = networks.with_guides(settings.method, data.guides, data.factor), settings.trainer or None
    if trainer and data.target != "observed":
        raise SharpnetError(f"{combination.name} is trained on the images as they are. Leave out data.target.")
    for config in (Method.of(method).configured(data.factor, settings.seed), trainer):
        if config is not None:
            _check_builds(config, combination.name)
    named = [*catalog.files(method), *catalog.files({"trainer": trainer, "formula": data.formula})]
    code = {path: finder.file_digest(path) for path in named}
    code["source"] = code_of(catalog.targets({"method": method, "trainer": trainer}))
    own = settings.seed, settings.device, settings.threads
    scenes = finder.scored_scenes(data, holding_out)
    training_scenes = finder.training_scenes(data, scenes) if trainer else ()
    return Trial(combination.name, method, trainer, data, *own, scenes, code, training_scenes)


def _check_builds(config: dict[str, Any], name: str) -> None:
    try:
        if "checkpoint" in catalog.network_options(config) and config.get("checkpoint") is not None:
            networks.build_method(config | {"factor": None} if "factor" in config else config)
        else:
            catalog.build(config)
    except SharpnetError:
        raise
    except Exception as error:  # A user's constructor may raise anything.
        known = catalog.options(config)
        for option in config.keys() - {"_target_", "about", *known} if isinstance(error, TypeError) else ():
            raise unknown(f"option of {name}", option, known) from error
        raise SharpnetError(f"Cannot build {name}: {type(error).__name__}: {error}. Check its config.") from error
