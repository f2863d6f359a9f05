"""Silencing Lightning's tips and warnings, which are about choices that sharpnet's users do not make."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Callback

_LOGGERS = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning in this process until the block ends."""
    levels = [logger.level for logger in _LOGGERS]
    try:
        with warnings.catch_warnings():
            _silence()
            yield
    finally:
        for logger, level in zip(_LOGGERS, levels, strict=True):
            logger.setLevel(level)


class QuietWorkers(Callback):
    """Silences the processes that DDP spawns. It acts as they unpickle it, since they speak before any hook runs."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, ()


def _in_worker() -> QuietWorkers:
    _silence()
    return QuietWorkers()


def _silence() -> None:
    warnings.filterwarnings("ignore", module="lightning")
    for logger in _LOGGERS:
        logger.setLevel(logging.ERROR)
