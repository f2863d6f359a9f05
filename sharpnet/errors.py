"""Errors and warnings for the user, and how their messages name options and files.

Messages are written with command-line flags, such as ``--mask-water``. `reword` is the one place where these become
what the caller would type: a Python keyword, or the flag of one input among several. `as_typed` keeps tokens, and
folders that the caller did not type, out of messages and results.
"""

import difflib
import functools
import inspect
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

_FLAG = re.compile(r"(?<![^\s(])--([a-z][a-z\d]*(?:-[a-z]+)*)(?![\w-]|\.\w)")
_SECRET = re.compile(r"""(?<=://)[^/\s]*@|(://[^\s?@]*)\?[^\s'"\\]*|\?[\w%.-]+=[^\s'"\\]*""")
_PER_INPUT = ("units", "scale", "offset", "nodata")


@dataclass(frozen=True)
class Caller:
    """Who reads the messages, and which input they are about."""

    on_command_line: bool = False
    keywords: frozenset[str] = frozenset()
    prefix: str = ""
    hidden: tuple[tuple[str, str], ...] | None = None
    """The folders that the caller did not type, the longest first, each with its short form such as ``..``."""


_DEFAULT_CALLER = Caller()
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

    return _FLAG.sub(name, as_typed(message))


def without_secrets(text: str) -> str:
    """Return text without the login and the query of any URL in it, since those may hold a token.

    >>> without_secrets("Cannot read https://me:word@example.org/lst.tif?sig=abc at all")
    'Cannot read https://example.org/lst.tif at all'
    """
    return _SECRET.sub(r"\1", text)


def as_typed(value: Any) -> Any:
    """Return text or a path without tokens, and without the folders that the caller did not type.

    Lists and dicts are searched at any depth. Any other value is returned as it is.
    """
    if isinstance(value, dict):
        return {as_typed(key): as_typed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_typed(item) for item in value]
    if not isinstance(value, str | os.PathLike):
        return value
    text = without_secrets(os.fsdecode(value))
    for folder, short in _caller.get().hidden or ():
        if folder in text:
            whole = rf"""(?<![^\s'"({{=:]){re.escape(folder)}(?=[/\\'"]|[.,:)]\s|\.?$)"""
            text = re.sub(whole + r"[/\\](?=\S)", "", text) if short == "." else text
            text = re.sub(whole, short.replace("\\", r"\\"), text)
    return text


def _hidden_folders(arguments: Iterable[object]) -> tuple[tuple[str, str], ...]:
    """Return the working folder, those above it and the home folder, unless the arguments spell them out."""
    if (hidden := _caller.get().hidden) is not None:  # Only the outermost call has the user's own words.
        return hidden
    items = (item for each in arguments for item in (each if isinstance(each, list | tuple) else [each]))
    typed = "\n".join(os.fsdecode(item) for item in items if isinstance(item, str | os.PathLike))
    try:
        here = Path.cwd()
    except OSError:
        return ()
    short = {str(folder): os.path.relpath(folder) for folder in here.parents}
    short |= {os.path.expanduser("~"): "~", str(here): "."}
    untyped = [folder for folder in short if folder not in typed and Path(folder).name]
    return tuple((folder, short[folder]) for folder in sorted(untyped, key=len, reverse=True))


def on_command_line(words: Iterable[str] = ()) -> AbstractContextManager[None]:
    """Keep the flags in the messages of this block, since the user typed a command of these ``words``."""
    return _called_by(on_command_line=True, hidden=_hidden_folders(words))


def present_caller() -> Caller:
    """Return who reads the messages now, for `speaking_to` on another thread or in another process."""
    return _caller.get()


def speaking_to(caller: Caller) -> AbstractContextManager[None]:
    """Word the messages of this block for ``caller``."""
    return _called_by(**vars(caller))


def about_input(name: str) -> AbstractContextManager[None]:
    """Make the messages of this block name ``--NAME-scale`` and its like, where ``--scale`` is another input's."""
    return _called_by(prefix=f"{name}-")


def keywords_in_messages(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Decorate a public function, so that messages name its keywords in place of flags, and its paths as typed."""
    keywords = frozenset(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Returned:
        with _called_by(keywords=keywords, hidden=_hidden_folders([*arguments, *options.values()])):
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
