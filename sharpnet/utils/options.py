"""A method's options, read from its constructor's signature, and checks of the values that users give."""

import collections.abc
import inspect
import math
import numbers
import os
import types
import typing
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from sharpnet.errors import SharpnetError, unknown

_WORDS: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a name",
    type(None): "null",
    dict: "a mapping",
    os.PathLike: "a path",
}


class Option(NamedTuple):
    """The type annotation and the default of one keyword."""

    kind: Any
    default: Any


def options_of(target: Callable[..., Any]) -> dict[str, Option]:
    """Return the keywords that ``target`` takes, including those of a ``**options: Unpack[SomeTypedDict]``.

    >>> def blur(width: float = 1.0): ...
    >>> options_of(blur)
    {'width': Option(kind=<class 'float'>, default=1.0)}
    """
    return dict(_options_of_class(target)) if isinstance(target, type) else _read_options(target)


@lru_cache(maxsize=256)  # One run asks dozens of times.
def _options_of_class(target: type) -> dict[str, Option]:
    return _read_options(target)


def _read_options(target: Callable[..., Any]) -> dict[str, Option]:
    function = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    try:
        hints = typing.get_type_hints(function)
    except NameError:  # An annotation that exists only for type checkers.
        hints = {}
    found: dict[str, Option] = {}
    for name, parameter in inspect.signature(target).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and typing.get_origin(hints.get(name)) is typing.Unpack:
            inherited = _inherited_defaults(target)
            for key, kind in typing.get_type_hints(typing.get_args(hints[name])[0]).items():
                found.setdefault(key, Option(kind, inherited.get(key)))
        elif parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            default = None if parameter.default is parameter.empty else parameter.default
            found[name] = Option(hints.get(name, Any), default)
    return found


def takes_anything(target: Callable[..., Any]) -> bool:
    """Return whether ``target`` has a ``**keywords`` whose names are not declared."""
    rest = [p for p in inspect.signature(target).parameters.values() if p.kind is p.VAR_KEYWORD]
    return any(typing.get_origin(p.annotation) is not typing.Unpack and "Unpack" not in str(p.annotation) for p in rest)


def _inherited_defaults(target: Any) -> dict[str, Any]:
    """Return the default of each keyword in the nearest of a class's constructors that gives it one."""
    return {
        name: parameter.default
        for parent in reversed(getattr(target, "__mro__", ())[:-1])
        if "__init__" in vars(parent)
        for name, parameter in inspect.signature(parent.__init__).parameters.items()
        if parameter.default is not parameter.empty
    }


def check(given: Mapping[str, Any], known: Mapping[str, Option], owner: str) -> None:
    """Refuse an option that is not ``known``, or whose value has the wrong type. ``owner`` is for the message."""
    for name, value in given.items():
        if name not in known:
            raise unknown(f"option of {owner}", name, known)
        if not fits(value, known[name].kind) and not (name == "nodata" and isinstance(value, float)):  # It may be NaN.
            raise SharpnetError(f"The option {name} of {owner} cannot be {value!r}. Give {describe(known[name].kind)}.")


def fits(value: Any, kind: Any) -> bool:
    """Return whether a value suits a type annotation. Types that a config file cannot spell accept anything.

    >>> fits(3, float), fits(True, int), fits([1, 2], tuple[int, int] | None)
    (True, False, True)
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return any(fits(value, choice) for choice in arguments)
    if origin is typing.Literal:
        return value in arguments
    if origin in (tuple, list, collections.abc.Sequence):
        if not isinstance(value, list | tuple):
            return isinstance(value, str) and origin is collections.abc.Sequence and arguments == (str,)
        if origin is tuple and ... not in arguments:
            return len(value) == len(arguments) and all(map(fits, value, arguments))
        return all(fits(item, arguments[0]) for item in value)
    if kind in (int, float):
        number = numbers.Integral if kind is int else numbers.Real
        return isinstance(value, number) and not isinstance(value, bool) and math.isfinite(value)
    return isinstance(value, origin or kind) if (origin or kind) in _WORDS else True


def describe(kind: Any) -> str:
    """Put a type annotation into words.

    >>> describe(int | None)
    'a whole number or null'
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(map(describe, arguments))
    if origin is typing.Literal:
        return " or ".join(map(str, arguments))
    return "a list" if origin in (tuple, list, collections.abc.Sequence) else _WORDS.get(origin or kind, "any value")


def check_seed(seed: object) -> None:
    """Refuse a seed that numpy's or torch's generators would not take."""
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**32:
        raise SharpnetError(f"The seed is {seed!r}. Give a whole number from 0 to {2**32 - 1}.")


def plain_number(factor: float) -> int | float:
    """Return a whole factor as an int, and any other rounded to three decimals.

    >>> plain_number(4.0), plain_number(4.5)
    (4, 4.5)
    """
    return round(factor) if abs(factor - round(factor)) < 1e-3 else round(float(factor), 3)
