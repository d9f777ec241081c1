"""The one exception that xfme raises on purpose, and the checks of options."""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Collection, Iterator
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

MOST_SECONDS = 1e100  # of any span; a longer one would overflow as a number of samples


_CLIENTS = ("aiohttp", "aiobotocore", "botocore", "gcsfs", "azure", "requests", "fsspec")


class XfmeError(ValueError):
    """A refusal. Its message names the cause and the way out."""

    __module__ = "xfme"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is none of the choices."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise XfmeError(f"{name}={value!r} is unknown; use one of {listed(choices)}.")


def check_number(name: str, value: object, low: float = -np.inf, high: float = np.inf) -> float:
    """Return the value as a float, if it lies strictly between the limits."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    limits = ([f" above {low:g}"] if low > -np.inf else []) + (
        [f" below {high:g}"] if high < np.inf else []
    )
    raise XfmeError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return the value as an int, if it is a whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise XfmeError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def listed(items: Collection[object], most: int = 20) -> str:
    """Spell out items for a message."""
    shown = [repr(str(item) if isinstance(item, str) else item) for item in items]
    return ", ".join(shown[:most] + (["..."] if len(shown) > most else [])) or "none"


def counted(number: int, noun: str) -> str:
    """Spell a number with its noun, in the plural unless it is 1."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


class NoTrialsError(XfmeError):
    """A recording gives no trial of the kind that is asked for. Among several, it is left out."""


class _UnknownOptionError(XfmeError, TypeError):
    """A misspelt keyword is a refusal, and also the TypeError that Python would raise."""


def check_keywords(function: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse keywords that a function does not take."""
    if unknown := [name for name in given if name not in known]:
        raise _UnknownOptionError(
            f"{function}() has no option {listed(unknown)}; it takes {listed(known, most=40)}."
        )


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function as part of `xfme`: a misspelt option then lists those that work."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        check_keywords(function.__name__, kwargs, known)
        return function(*args, **kwargs)

    return checked


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise XfmeError(
            f"This needs the package {module.partition('.')[0]!r}; install xfme with its extra "
            f"{extra!r}, as in: pip install '.[{extra}]'"
        ) from error


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Have refusals say which part of the input they are about."""
    try:
        yield
    except XfmeError as error:
        kind = NoTrialsError if isinstance(error, NoTrialsError) else XfmeError
        raise kind(f"{place}: {error}") from error.__cause__


def first_line(error: BaseException) -> str:
    """Another library's complaint, short enough to quote."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


@contextlib.contextmanager
def reaching_servers() -> Iterator[None]:
    """Turn a failure of a remote file system into a refusal. Each has exceptions of its own."""
    try:
        yield
    except Exception as error:
        if is_remote_failure(error):
            raise XfmeError(
                f"Cannot reach the server ({first_line(error)}); check the address and "
                "storage_options= (--storage-options), and run again."
            ) from error
        raise


def is_remote_failure(error: BaseException) -> bool:
    return type(error).__module__.startswith(_CLIENTS)
