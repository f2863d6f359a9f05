"""Arguments that take one item or many."""

from collections.abc import Iterator, Set
from typing import Any


def one_or_many(given: object) -> list[Any]:
    """Return the items of a list, tuple, set or iterator, none for None, and anything else as the only item."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple | Set | Iterator) else [given]
