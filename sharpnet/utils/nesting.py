"""Parsing JSON and YAML with a limit on depth, so that no later step runs out of stack or time."""

import json
from collections.abc import Callable
from typing import Any

MAX_DEPTH = 100

_TOO_DEEP = f"it is nested more than {MAX_DEPTH} levels deep"
_MOST_REPEATS = 10_000


def parse_nested(text: str | bytes, parse: Callable[[Any], Any] = json.loads) -> Any:
    """Return what ``parse`` makes of a text. Too deep a nesting is a `ValueError`, as any other fault in JSON is.

    >>> parse_nested("[" * 101 + "]" * 101)
    Traceback (most recent call last):
    ValueError: it is nested more than 100 levels deep
    """
    try:
        content = parse(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    level, room = [content], len(text) + _MOST_REPEATS
    for _ in range(MAX_DEPTH + 1):
        parents = [item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)]
        if not parents:
            return content
        if (room := room - sum(map(len, parents))) < 0:  # Only YAML's aliases give more items than characters.
            raise ValueError("its aliases repeat too often")
        level = [item for parent in parents for item in parent]
    raise ValueError(_TOO_DEEP)
