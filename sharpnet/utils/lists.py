"""Arguments that take one item or many, and long lists in messages."""

from collections.abc import Iterable, Iterator, Set
from typing import Any


def one_or_many(given: object) -> list[Any]:
    """Return the items of a list, tuple, set or iterator, none for None, and anything else as the only item."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple | Set | Iterator) else [given]


def some_of(names: Iterable[str], most: int = 3) -> str:
    """List the first few names, and count the rest.

    >>> some_of("abcde")
    'a, b, c and 2 more'
    """
    every = list(names)
    return ", ".join(every[:most]) + f" and {len(every) - most:,} more" * (len(every) > most)
