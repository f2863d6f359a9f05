"""Progress bars for long runs."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

from tqdm import tqdm


def bar(items: Iterator[Any], count: int, name: str, unit: str = "tile") -> Iterable[Any]:
    """A bar on standard error once a pass has taken a while. In a log file it is sparse."""
    live = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(items, name, count, leave=not live, unit=unit, delay=1 if live else 5, mininterval=0.2 if live else 10)
