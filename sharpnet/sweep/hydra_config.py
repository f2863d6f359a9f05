"""Hydra's composition and override grammar, with errors that name the cause and the remedy."""

import copy
import difflib
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import yaml

# Hydra's public entry points either own the process's arguments or cannot hand a loader to a launcher.
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from sharpnet.errors import SharpnetError, unknown
from sharpnet.sweep import schema
from sharpnet.utils.resources import shipped

GROUPS = ("method", "data", "trainer", "launcher", "experiment")
MOST_RUNS = 10_000

_OPEN = ("method.", "trainer.")  # Their keys come from a constructor, so the config need not list them.
_PACKAGED = {"experiment": "experiment@_global_"}
_EXTRAS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit"}
_PLAIN = re.compile(r"[A-Za-z][\w\-/.]*", re.ASCII)
_WORDS = ("null", "true", "false", "inf", "nan")


class Composer:
    """The shipped configs, under those in the user's ``folders``."""

    def __init__(self, folders: Sequence[str | os.PathLike[str]] = ()) -> None:
        self.folders = [Path(folder).expanduser().absolute() for folder in folders]
        setup_globals()
        JobRuntime().set("name", "sharpnet")
        ConfigStore.instance().store("sweep_schema", schema.Settings, provider="sharpnet")
        path = create_config_search_path(f"file://{shipped('configs')}")
        for folder in reversed(self.folders):
            if not any((folder / group).is_dir() for group in GROUPS):
                raise SharpnetError(
                    f"{folder} is not a config folder: it has none of the folders {', '.join(GROUPS)}. "
                    "Put a method in DIR/method/NAME.yaml, or an experiment in DIR/experiment/NAME.yaml."
                )
            path.prepend("user", f"file://{folder}")
        expose(self.folders)
        self.loader = ConfigLoaderImpl(path)
        self._parser = OverridesParser.create(self.loader)
        self._schema = OmegaConf.structured(schema.Settings)
        self._composed: dict[tuple[tuple[str, str], ...], tuple[str | None, DictConfig]] = {}

    def choices(self, key: str, text: str) -> list[str]:
        """The values in one override, such as ``4,10``, ``range(3)`` or ``glob(*)``, each in Hydra's grammar."""
        if key in (
            "data.root",
            "data.train",
            "method.database",
        ):  # Hydra would trip over brackets or accents in a path, and read 2020_01 as a number.
            for paths in ([text], text.split(",")):
                if all(os.path.exists(os.path.expanduser(path)) for path in paths):
                    return [spell(path) for path in paths]
        if (key, text) == ("method", "all"):
            text = "glob(*)"
        try:
            (override,) = self._parser.parse_overrides([f"{key}={text}"])
        except HydraException as error:
            raise SharpnetError(
                f"Cannot read '{key}={text}' ({str(error).splitlines()[0]}). Write KEY=VALUE or KEY=A,B,C, and put a "
                f"value with special characters in quotes: \"{key}='...'\"."
            ) from error
        if not override.is_sweep_override():
            return [spell(override.value())]
        if not override.is_discrete_sweep():
            raise SharpnetError(f"{key}={text} is not a list of values. Write A,B,C or range(START,STOP,STEP).")
        values = list(map(spell, islice(override.sweep_iterator(), MOST_RUNS + 1)))
        if not values:
            raise SharpnetError(f"{key}={text} gives no values. Give at least one.")
        return list(dict.fromkeys(values))

    def compose(self, settings: Mapping[str, str]) -> DictConfig:
        """The config for one value of each key."""
        for group in GROUPS:
            name = settings.get(group, "null").strip("'\"")
            if name != "null" and name not in (known := self.loader.get_group_options(group)):
                raise unknown(group, name, known)
        with self.explained():
            return self.loader.load_configuration("sweep", overrides(settings), RunMode.RUN, from_shell=False)

    def resolve(self, settings: Mapping[str, str]) -> tuple[str, schema.Settings]:
        """The method's name, and the resolved, typed config for one value of each key."""
        # Composing is slow, so it is done once for each choice of files. Hydra then applies the plain values.
        groups = {key: value for key, value in settings.items() if key in GROUPS or "/" in key}
        values = {
            key: value
            for key, value in settings.items()
            if key not in groups and not key.lstrip("+").startswith("hydra.")
        }
        if (choice := tuple(groups.items())) not in self._composed:
            config = self.compose(groups)
            own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
            self._composed[choice] = config.hydra.runtime.choices.method, own
        name, config = copy.deepcopy(self._composed[choice])
        with self.explained():
            OmegaConf.set_struct(config, True)
            self.loader._apply_overrides_to_config(self._parser.parse_overrides(overrides(values)), config)
            # Merging into a fresh schema also refuses what a + forced in.
            plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            found = OmegaConf.to_object(OmegaConf.merge(self._schema, plain))
        assert isinstance(found, schema.Settings)
        schema.check_format(found.format, "The experiment")
        if name is None:
            raise SharpnetError("A sweep needs a method. Give method=NAME, from 'sharpnet sweep --list'.")
        return name, found

    def listing(self) -> str:
        """The choices in each group, what each experiment is about, and the keys."""
        lines = [f"{group}: {', '.join(self.loader.get_group_options(group))}" for group in GROUPS[:-1]]
        lines.append("experiment:")
        for name in self.loader.get_group_options("experiment"):
            lines.append(f"  {name:<24}  {self.compose({'experiment': name}).about}")
        return "\n".join(
            [*lines, f"Keys: method.OPTION, {', '.join(key for key in schema.key_names() if key not in GROUPS)}"]
        )

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
            raise _explain(error) from error


def overrides(settings: Mapping[str, str]) -> list[str]:
    """Settings as Hydra takes them."""
    return [f"{'++' * key.startswith(_OPEN)}{_PACKAGED.get(key, key)}={value}" for key, value in settings.items()]


def spell(value: Any) -> str:
    """A value in Hydra's grammar."""
    value = value.text if isinstance(value, QuotedString) else value
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{spell(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(spell, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    plain = _PLAIN.fullmatch(value) and value.lower() not in _WORDS
    return value if plain else QuotedString(value, Quote.single).with_quotes()


def expose(folders: Sequence[Path]) -> None:
    """Let configs name the Python modules that lie beside them."""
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
