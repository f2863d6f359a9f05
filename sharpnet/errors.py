"""Errors and warnings for the user, and how their messages name options.

Messages are written with command-line flags, such as ``--mask-water``. `reword` is the one place where these become
what the caller would type: a Python keyword, or the flag of one input among several.
"""

import difflib
import functools
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

_FLAG = re.compile(r"(?<![^\s(])--([a-z][a-z\d]*(?:-[a-z]+)*)(?![\w-]|\.\w)")
_PER_INPUT = ("units", "scale", "offset", "nodata")


@dataclass(frozen=True)
class _Caller:
    """Who reads the messages, and which input they are about."""

    on_command_line: bool = False
    keywords: frozenset[str] = frozenset()
    prefix: str = ""


_DEFAULT_CALLER = _Caller()
_caller = ContextVar("caller", default=_DEFAULT_CALLER)
_listener: ContextVar[list[str] | None] = ContextVar("listener", default=None)


class SharpnetError(ValueError):
    """Input that cannot be used. The message names the file or option, the cause and the remedy.

    Attributes:
        options: The options that the message names, as keywords.

    Examples:
        >>> SharpnetError("a.tif holds counts. Give --scale and --offset.").options
        ('scale', 'offset')
    """

    def __init__(self, *parts: str) -> None:
        super().__init__(*map(reword, parts))
        self.options = tuple(flag.replace("-", "_") for flag in _FLAG.findall(" ".join(parts)))


class SharpnetWarning(UserWarning):
    """Input that was used, but deserves a second look."""


def reword(message: str) -> str:
    """Return a message with each option named as the present caller would type it."""
    caller = _caller.get()

    def name(match: re.Match[str]) -> str:
        flag = caller.prefix + match[1] if match[1] in _PER_INPUT else match[1]
        keyword = flag.replace("-", "_")
        return f"`{keyword}`" if keyword in caller.keywords and not caller.on_command_line else f"--{flag}"

    return _FLAG.sub(name, message)


def on_command_line() -> AbstractContextManager[None]:
    """Keep the flags in the messages of this block, since the user typed a command."""
    return _called_by(on_command_line=True)


def about_input(name: str) -> AbstractContextManager[None]:
    """Make the messages of this block name ``--NAME-scale`` and its like, where ``--scale`` is another input's."""
    return _called_by(prefix=f"{name}-")


def keywords_in_messages(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Decorate a public function, so that its errors and warnings name its keywords in place of flags."""
    keywords = frozenset(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Returned:
        with _called_by(keywords=keywords):
            return function(*arguments, **options)

    return call


@contextmanager
def _called_by(**changes: Any) -> Iterator[None]:
    token = _caller.set(replace(_caller.get(), **changes))
    try:
        yield
    finally:
        _caller.reset(token)


def warn(message: str) -> None:
    """Issue a `SharpnetWarning`, or add the message to the list of `listening`."""
    message = reword(message)
    if (heard := _listener.get()) is None:
        warnings.warn(message, SharpnetWarning, stacklevel=2)
    else:
        heard.append(message)


@contextmanager
def listening(heard: list[str]) -> Iterator[None]:
    """Add this thread's warnings to a list instead of showing them. `catch_warnings` would take all threads'."""
    token = _listener.set(heard)
    try:
        yield
    finally:
        _listener.reset(token)


def unknown(kind: str, name: object, known: Iterable[str]) -> SharpnetError:
    """Return the error for a name that is not among ``known``, with the likeliest intended one."""
    choices = list(known)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    remedy = f"Choose from: {', '.join(choices)}." if choices else "There are none, so leave it out."
    return SharpnetError(f"Unknown {kind}: '{name}'.{hint} {remedy}")
