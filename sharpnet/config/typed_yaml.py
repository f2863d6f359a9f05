"""Reading a YAML file that a user typed."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.tables.read import read_text
from sharpnet.utils.nesting import parse_nested


def read_yaml(path: Path, remedy: str) -> Any:
    """Read a YAML file as Hydra does: ``5e-1`` is a number, a date stays text, and a repeated key is refused."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    text = read_text(path)
    try:
        parse_nested(text, lambda text: yaml.load(io.StringIO(text), yaml.BaseLoader))  # Limits the depth.
        return OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except (OSError, ValueError, RecursionError, yaml.YAMLError, OmegaConfBaseException) as error:
        cause = " ".join(str(error).replace('in "<file>", ', "at ").split())
        raise SharpnetError(f"Cannot read {path}: {cause}. {remedy}") from error


def check_keys(config: Mapping[str, Any], path: Path, version: int, keys: Sequence[str]) -> None:
    """Refuse a file's config if it states another ``version``, or has a key that is not among ``keys``."""
    if str(stated := config.get("version", version)) != str(version):
        raise SharpnetError(f"{path} has version {stated!r}, and only {version} is known. Upgrade sharpnet.")
    for key in config.keys() - keys:
        raise unknown(f"key in {path}", key, keys)
