"""Compose configs with Hydra, and turn its errors into messages that name the cause and the remedy."""

import copy
import difflib
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from sharpnet.config import catalog, schema
from sharpnet.errors import SharpnetError, unknown
from sharpnet.utils.paths import PathLike
from sharpnet.utils.resources import shipped

GROUPS = ("method", "data", "trainer", "launcher", "experiment")
MOST_RUNS = 10_000

_OPEN = ("method.", "trainer.")  # Their keys come from a constructor, so the config need not list them.
_PATH_KEYS = ("data.root", "data.train", "method", "method.database", "method.checkpoint")
_OUTSIDE = "outside_method"  # An empty config, which stands in for a method that is in no config folder.
_PACKAGED = {"experiment": "experiment@_global_"}
_EXTRAS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit"}
_PLAIN = re.compile(r"[A-Za-z][\w\-/.]*", re.ASCII)
_WORDS = ("null", "true", "false", "inf", "nan")


class Composer:
    """Composes settings from config files and overrides.

    Args:
        folders: The user's config folders. Their files come before the shipped ones.

    >>> name, settings = Composer().resolve({"method": "atprk", "data": "gaussian", "method.neighbours": "3"})
    >>> name, settings.data.width, settings.method["neighbours"]
    ('atprk', 0.4, 3)
    """

    def __init__(self, folders: Sequence[PathLike] = ()) -> None:
        self.folders = [Path(folder).expanduser().absolute() for folder in folders]
        for folder in self.folders:
            if not any((folder / group).is_dir() for group in GROUPS):
                raise SharpnetError(
                    f"{folder} is not a config folder: it has none of the folders {', '.join(GROUPS)}. "
                    "Put a method in DIR/method/NAME.yaml, or an experiment in DIR/experiment/NAME.yaml."
                )
        add_to_import_path(self.folders)
        self.import_folders = list(self.folders)
        """Where the user's modules lie: the config folders, and those of the methods that were given as files."""
        ConfigStore.instance().store("sweep_schema", schema.Settings, provider="sharpnet")
        ConfigStore.instance().store(_OUTSIDE, {}, group="method", provider="sharpnet")
        self._search_path = [*self.folders, shipped("configs")]
        self._parser = OverridesParser.create()
        self._schema = OmegaConf.structured(schema.Settings)
        # Composing is slow, so it is done once for each choice of files.
        self._compose_groups = cache(lambda groups: self.compose(dict(groups)))

    def options(self, group: str) -> list[str]:
        """Return the names of the configs in a group, such as ``method``."""
        return sorted({path.stem for folder in self._search_path for path in (folder / group).glob("*.yaml")})

    def choices(self, key: str, text: str) -> list[str]:
        """Return the values of one override, such as ``4,10``, ``range(3)`` or ``glob(*)``, in Hydra's grammar."""
        if (key, text) == ("method", "all"):
            text = "glob(*)"
        if key in _PATH_KEYS:  # Hydra would trip over brackets or accents in a path, and read 2020_01 as a number.
            for paths in ([text], text.split(",")):
                if all(os.path.exists(os.path.expanduser(path)) for path in paths):
                    return [spell(path) for path in paths]
        try:
            (override,) = self._parser.parse_overrides([f"{key}={text}"])
        except RecursionError:
            raise SharpnetError(f"The value of {key} is nested too deeply. Flatten it.") from None
        except HydraException as error:
            raise SharpnetError(
                f"Cannot read '{key}={text}' ({str(error).splitlines()[0]}). Write KEY=VALUE or KEY=A,B,C, and put a "
                f"value with special characters in quotes: \"{key}='...'\"."
            ) from error
        if not override.is_sweep_override():
            return [spell(override.value())]
        if not override.is_discrete_sweep():
            raise SharpnetError(f"{key}={text} is not a list of values. Write A,B,C or range(START,STOP,STEP).")
        pattern = override.value()
        listed = pattern.filter(self.options(key)) if isinstance(pattern, Glob) else override.sweep_iterator()
        values = list(map(spell, islice(listed, MOST_RUNS + 1)))
        if not values:
            raise SharpnetError(f"{key}={text} gives no values. Give at least one.")
        return list(dict.fromkeys(values))

    def compose(self, settings: Mapping[str, str]) -> DictConfig:
        """Return Hydra's whole config, including its ``hydra`` node, given one value for each key."""
        for group in GROUPS:
            name = settings.get(group, "null").strip("'\"")
            if name not in ("null", _OUTSIDE) and name not in (known := self.options(group)):
                raise unknown(group, name, known + catalog.networks() * (group == "method"))
        search_path = spell([f"file://{folder}" for folder in self._search_path])
        with _plain_errors(), hydra_session():
            return compose("root", overrides({"hydra.searchpath": search_path, **settings}), return_hydra_config=True)

    def resolve(self, settings: Mapping[str, str]) -> tuple[str, schema.Settings]:
        """Return the method's name and the resolved, typed settings, given one value for each key."""
        groups = {key: value for key, value in settings.items() if key in GROUPS or "/" in key or "@" in key}
        values = {key: value for key, value in settings.items() if key not in groups and top_key(key) != "hydra"}
        outside = self._outside_method(groups.get("method", "null"))
        composed = self._compose_groups(tuple((groups | {"method": _OUTSIDE} if outside else groups).items()))
        name = outside[0] if outside else composed.hydra.runtime.choices.method
        config = copy.deepcopy(OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"]))
        with _plain_errors():
            if outside:
                config.method = OmegaConf.merge(outside[1], OmegaConf.to_container(config.method))
            OmegaConf.set_struct(config, True)
            for override in self._parser.parse_overrides(overrides(values)):
                adding = override.is_add() or override.is_force_add()
                OmegaConf.update(config, override.key_or_group, override.value(), force_add=adding)
            # Merging into a fresh schema also refuses what a + forced in.
            plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            found = OmegaConf.to_object(OmegaConf.merge(self._schema, plain))
        assert isinstance(found, schema.Settings)
        schema.check_format(found.format, "The experiment")
        if name is None:
            raise SharpnetError("A sweep needs a method. Give method=NAME, from 'sharpnet sweep --list'.")
        return name, found

    def _outside_method(self, spelt: str) -> tuple[str, dict[str, Any]] | None:
        """Return the name and config of a method that is in no config folder: a YAML file, or a shipped network."""
        value = str(self._parser.parse_overrides([f"method={spelt}"])[0].value())
        is_file = catalog.is_file(value)
        if not is_file and (value not in catalog.networks() or value in self.options("method")):
            return None
        if is_file and (folder := Path(value).absolute().parent) not in self.import_folders:
            self.import_folders.append(folder)
        return catalog.resolve(value, guided=True)

    def listing(self) -> str:
        """List the choices in each group, what each experiment is about, and the keys."""
        lines = [f"{group}: {', '.join(self.options(group))}" for group in GROUPS[:-1]]
        lines += [f"method, once trained: {', '.join(catalog.networks())}", "experiment:"]
        for name in self.options("experiment"):
            lines.append(f"  {name:<24}  {self.compose({'experiment': name}).about}")
        return "\n".join(
            [*lines, f"Keys: method.OPTION, {', '.join(key for key in schema.key_names() if key not in GROUPS)}"]
        )

    def trainer(self, name: str, method: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the config of a method's trainer.

        Args:
            name: The method's name, for messages.
            method: The method's config.
            given: Options for the method's own trainer, or with ``_target_`` the whole config of another.
        """
        if given.get("_target_"):
            return dict(given)
        from sharpnet.config.networks import trainer_name

        if (own := trainer_name(method)) is None:
            if catalog.network_options(method):
                raise SharpnetError(f"{name} has no parameters to train. Use it as it is, or unfreeze some.")
            shipped_names = catalog.names() + catalog.networks()
            trainable = [each for each in shipped_names if catalog.trainer_name(catalog.config(each))]
            raise SharpnetError(f"{name} needs no training. Use it as it is, or train one of: {', '.join(trainable)}.")
        if own not in self.options("trainer"):
            raise unknown(f"trainer of {name}", own, self.options("trainer"))
        config = self.resolve({"trainer": spell(own)})[1].trainer
        return config | {key: value for key, value in given.items() if key != "_target_"}


@contextmanager
def hydra_session() -> Iterator[None]:
    """Initialise Hydra on sharpnet's root config. The caller's own Hydra application, if any, is restored after."""
    callers = copy.copy(GlobalHydra.instance())
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(Path(__file__).resolve().parent), job_name="sharpnet", version_base="1.3"):
            yield
    finally:
        GlobalHydra.set_instance(callers)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        raise _explain(error) from error
    except RecursionError:
        raise SharpnetError("A config is nested too deeply, or includes itself. Flatten it.") from None


def top_key(key: str) -> str:
    """Return the first part of a dotted key: ``data`` for ``+data.factor``."""
    return key.lstrip("+").replace("/", ".").partition(".")[0]


def overrides(settings: Mapping[str, str]) -> list[str]:
    """Return settings as the KEY=VALUE strings that Hydra takes."""
    return [
        f"++{key}={value}" if key.startswith(_OPEN) else f"{_PACKAGED.get(key, key)}={value}"
        for key, value in settings.items()
    ]


def spell(value: Any) -> str:
    """Write a value in Hydra's override grammar.

    >>> print(spell(["ndvi", "2020_01", None]))
    [ndvi,'2020_01',null]
    """
    value = value.text if isinstance(value, QuotedString) else value
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{spell(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(spell, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    plain = _PLAIN.fullmatch(value) and value.lower() not in _WORDS
    return value if plain else QuotedString(value, Quote.single).with_quotes()


def add_to_import_path(folders: Sequence[Path]) -> None:
    """Make the Python modules that lie in config folders importable."""
    for folder in folders:
        for place in map(str, (folder, folder / "method", folder / "trainer")):
            if place not in sys.path and os.path.isdir(place):
                sys.path.append(place)


def _explain(error: BaseException) -> SharpnetError:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and name in _EXTRAS:
            return SharpnetError(f"This launcher is not installed. Run: pip install 'sharpnet[{_EXTRAS[name]}]'")
        return unknown(group or "config", name, error.options or ())
    if isinstance(error, UnicodeError):
        return SharpnetError("A config file of this sweep is not in UTF-8. Save your own configs in that encoding.")
    where = re.match(r"In '(.+?)'", str(error))
    source = f" in {where[1]}.yaml" if where else ""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, OmegaConfBaseException):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ConfigKeyError | ConfigAttributeError):
        return _unknown_key(str(cause.full_key or cause.key), cause.object_type, source)
    if isinstance(cause, OmegaConfBaseException) and cause.full_key in GROUPS and source:
        return SharpnetError(
            f"Cannot choose the {cause.full_key}{source} that way. Write: grid: {{{cause.full_key}: NAME}}"
        )
    if isinstance(cause, OmegaConfBaseException):
        return SharpnetError(
            f"Cannot set {cause.full_key or 'a key'}{source}: {str(cause).splitlines()[0]}. Correct its value."
        )
    return SharpnetError(f"Cannot compose the sweep: {' '.join(str(error).split())}. Correct that file or argument.")


def _unknown_key(key: str, owner: Any, source: str) -> SharpnetError:
    if key.startswith("hydra."):
        return unknown(
            f"key of {key.rpartition('.')[0]}", key.rpartition(".")[2], getattr(owner, "__dataclass_fields__", ())
        )
    known = list(dict.fromkeys([*schema.key_names(), *GROUPS, "variant"]))
    moved = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2].lower()]
    close = moved or difflib.get_close_matches(key.lower(), known, n=1)
    hint = f"Did you mean '{close[0]}'?" if close else f"Write a method's option as method.{key.rpartition('.')[2]}."
    return SharpnetError(f"Unknown key{source}: '{key}'. {hint} The keys are: {', '.join(sorted(known))}.")
