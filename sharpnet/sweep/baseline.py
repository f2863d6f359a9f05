"""The baseline of a sweep, and each combination's paired difference from it."""

from collections.abc import Mapping, Sequence

from sharpnet.benchmark.paired import PairedDifference, paired_difference
from sharpnet.config.combinations import VARIANT
from sharpnet.config.composer import spell, top_key
from sharpnet.errors import SharpnetError, unknown
from sharpnet.sweep.results import SEED, ScoreGroup, is_number


def choose_baseline(given: object, labels: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """Return the swept values that mark the baseline. It is empty if only the data or the seed is swept.

    Args:
        given: ``VALUE``, ``KEY:VALUE`` or a list of them. None takes the first value of the first key that can differ
            on the same data.
        labels: The swept values of each combination.

    >>> labels = [{"method": name, "data.factor": factor} for name in ("atpk", "atprk") for factor in "46"]
    >>> choose_baseline(None, labels), choose_baseline(["atprk", "data.factor:6"], labels)
    ({'method': 'atpk'}, {'method': 'atprk', 'data.factor': '6'})
    """
    values = {key: list(dict.fromkeys(each[key] for each in labels)) for key in labels[0] if key != SEED}
    if given is None:
        keys = [key for key in values if top_key(key) != "data" or key == "data.guides"]
        keys.sort(key=lambda key: key not in (VARIANT, "method"))
        return {key: values[key][0] for key in keys[:1]}
    chosen = {}
    for item in given if isinstance(given, list) else [given]:
        text = item if isinstance(item, str) else spell(item)
        found = [(key, value) for key in values for value in values[key] if _names(text, key, value)]
        if not found:
            raise unknown("baseline", text, [f"{key}:{value}" for key in values for value in values[key]])
        if len(found) > 1:
            raise SharpnetError(f"The baseline {text} is a value of several keys. Write baseline={':'.join(found[0])}.")
        chosen[found[0][0]] = found[0][1]
    return chosen


def _names(text: str, key: str, value: str) -> bool:
    text = text.removeprefix(f"{key}:")
    return text == value or (is_number(text) and is_number(value) and float(text) == float(value))


def differences(groups: Sequence[ScoreGroup], baseline: Mapping[str, str]) -> list[PairedDifference | None]:
    """Compare each group with the one that has the baseline's values and otherwise its own. A baseline gets None."""
    by_labels = {tuple(group.labels.values()): group for group in groups}
    partners = [by_labels[tuple((group.labels | dict(baseline)).values())] for group in groups]
    return [
        None if partner is group else paired_difference(group.rows, partner.rows)
        for group, partner in zip(groups, partners, strict=True)
    ]
