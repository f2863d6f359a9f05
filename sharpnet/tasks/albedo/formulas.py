"""Narrow-to-broadband formulas: the published ones, and the JSON file that holds a user's own."""

import json
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError, unknown
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.nesting import parse_nested
from sharpnet.utils.options import fits
from sharpnet.utils.paths import PathLike

FORMAT = 1

_KEYS = ("format", "weights", "intercept", "sensor", "source", "fit")
_EXAMPLE = '{"weights": {"green": 0.7, "nir": 0.3}, "intercept": 0.01}'
_LARGEST_FILE = 1 << 20


@dataclass(frozen=True)
class AlbedoFormula:
    """A formula for broadband albedo: an intercept plus a weighted sum of reflectances from 0 to 1.

    Args:
        weights: The weight of each band. A band is named by its role, such as ``"nir"``, or if it has none by its
            number, such as ``"b5"``, or by its name in the file.
        intercept: What is added to the sum.
        sensor: The sensor that numbers the bands: ``"aster"``, ``"modis"``, ``"msi"``, ``"oli"`` or ``"tm"``.
        source: Where the formula comes from, for the result's tags.
        fit: What `fit_albedo` records: the pixels used, the outliers and each step's scores.

    Examples:
        >>> print(AlbedoFormula({"green": 0.7, "nir": 0.3}, intercept=-0.01))
        0.7 green + 0.3 nir - 0.01
    """

    weights: Mapping[str, float]
    intercept: float = 0.0
    sensor: str = ""
    source: str = ""
    fit: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.weights, Mapping) or not self.weights:
            raise SharpnetError(f"The formula has no weights by band. Write it like {_EXAMPLE}.")
        for name, number in (*self.weights.items(), ("the intercept", self.intercept)):
            if not fits(number, float):
                raise SharpnetError(f"The formula gives {number!r} for {name}. Give a number such as 0.3, unquoted.")
        weights = {str(name).strip().lower(): float(weight) for name, weight in self.weights.items()}
        if len(weights) < len(self.weights):
            raise SharpnetError(f"The formula names a band twice among {', '.join(self.weights)}. Keep one weight.")
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "intercept", float(self.intercept))

    def __str__(self) -> str:
        terms = [f"{weight:.4g} {name}" for name, weight in self.weights.items()]
        return " + ".join(terms + [f"{self.intercept:.4g}"] * bool(self.intercept)).replace("+ -", "- ")

    def save(self, path: PathLike) -> None:
        """Write the formula as JSON, which `load` and ``--formula`` read."""
        content = {"format": FORMAT} | {key: getattr(self, key) for key in _KEYS[1:]}
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "AlbedoFormula":
        """Read a formula from a JSON file that `save` or a person wrote."""
        try:
            with Path(path).expanduser().open("rb") as file:
                content = parse_nested(
                    file.read(_LARGEST_FILE), partial(json.loads, object_pairs_hook=_without_repeats)
                )
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise SharpnetError(f"Cannot read the formula {path}: {cause}. Give JSON like {_EXAMPLE}.") from error
        if not isinstance(content, dict):
            raise SharpnetError(f"{path} is not a formula. Write one object, like {_EXAMPLE}.")
        if (version := content.pop("format", FORMAT)) != FORMAT:
            raise SharpnetError(f"{path} has format {version!r}, and only {FORMAT} is known. Upgrade sharpnet.")
        for key in content.keys() - {*_KEYS}:
            raise unknown(f"key in {path}", key, _KEYS)
        texts = {key: str(content.get(key) or "") for key in ("sensor", "source")}
        try:
            return cls(**{"weights": {}, **content, **texts})
        except SharpnetError as error:
            raise SharpnetError(f"{path}: {error}") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"'{key}' is given {count} times")
    return dict(pairs)


PUBLISHED = {
    "aster": AlbedoFormula(
        {"green": 0.484, "nir": 0.335, "b5": -0.324, "b6": 0.551, "b8": 0.305, "b9": -0.367},
        -0.0015,
        "aster",
        "Liang 2001, for ASTER",
    ),
    "aster-vnir": AlbedoFormula(
        {"green": 0.696, "nir": 0.299}, 0.008, "aster", "Mokhtari 2011, for ASTER over dry soil and orchards"
    ),
    "landsat": AlbedoFormula(
        {"blue": 0.356, "red": 0.130, "nir": 0.373, "swir1": 0.085, "swir2": 0.072},
        -0.0018,
        source="Liang 2001, for Landsat",
    ),
    "modis": AlbedoFormula(
        {"red": 0.160, "nir": 0.291, "blue": 0.243, "green": 0.116, "b5": 0.112, "swir2": 0.081},
        -0.0015,
        "modis",
        "Liang 2001, for MODIS",
    ),
    "sentinel-2": AlbedoFormula(
        {"blue": 0.2266, "green": 0.1236, "red": 0.1573, "nir": 0.3417, "swir1": 0.1170, "swir2": 0.0338},
        sensor="msi",
        source="Bonafoni and Sekertekin 2020, for Sentinel-2",
    ),
}

FormulaLike = str | os.PathLike[str] | AlbedoFormula


def resolve(formula: FormulaLike) -> AlbedoFormula:
    """Return the formula that a name or a JSON file means."""
    if isinstance(formula, AlbedoFormula):
        return formula
    if not isinstance(formula, str | os.PathLike):
        raise SharpnetError(f"formula is {formula!r}. Give a name, a JSON file or an AlbedoFormula.")
    name = os.fspath(formula)
    if name.lower() in PUBLISHED:
        return PUBLISHED[name.lower()]
    if not Path(name).suffix and not os.path.isfile(name):
        raise unknown("formula", name, ("auto", *PUBLISHED))
    return AlbedoFormula.load(name)
