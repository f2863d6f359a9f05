"""Arguments that take one item or many."""

from collections.abc import Iterator, Sequence, Set
from typing import Any, TypeVar

Item = TypeVar("Item")


def one_or_many(given: Item | Sequence[Item] | None) -> list[Any]:
    """Return the items of a list, tuple, set or iterator, none for None, and anything else as the only item."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple | Set | Iterator) else [given]
