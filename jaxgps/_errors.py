"""The package's errors and warnings, and the checks of single arguments that raise them."""

import contextlib
import difflib
import inspect
import math
import numbers
import os
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar


class JaxgpsError(Exception):
    """Base class of every error that jaxgps raises."""


class InputError(JaxgpsError, ValueError):
    """The data, a formula or an option cannot be used as given."""


class EstimationError(InputError):
    """The model cannot be fitted to these data."""


class JaxgpsWarning(UserWarning):
    """A result was produced, but something about it needs attention."""


# The warnings so far, by their text without its figures, and whether to keep them silent.
_noted: ContextVar[tuple[dict[str, str], bool] | None] = ContextVar("noted", default=None)
_place: ContextVar[str] = ContextVar("place", default="")  # what messages start with


def naming(by: str | None, group: object) -> str:
    """The start of a message about one subgroup."""
    return "" if by is None else f"For {by} = {str(group)!r}: "


@contextlib.contextmanager
def within(by: str | None, group: object) -> Iterator[None]:
    """Have the warnings and errors inside name the group that they are about, if there is one."""
    token = _place.set(place := naming(by, group))
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise type(error)(f"{place}{error}") from None
    finally:
        _place.reset(token)


@contextlib.contextmanager
def noting(silent: bool = False) -> Iterator[Collection[str]]:
    """Keep the warnings given inside, for a result to repeat. Each is given only once, though
    its figures may differ, as between imputations; if `silent`, not at all."""
    notes: dict[str, str] = {}
    token = _noted.set((notes, silent))
    try:
        yield notes.values()
    finally:
        _noted.reset(token)


def warning_once() -> contextlib.AbstractContextManager[object]:
    """`noting`, unless a caller is doing so already."""
    return noting() if _noted.get() is None else contextlib.nullcontext()


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep the call is."""
    message = _place.get() + message
    if (noted := _noted.get()) is not None:
        notes, silent = noted
        if (kind := re.sub(r"('[^']*')|-?\d[\d,.]*", r"\1", message)) in notes:
            return
        notes[kind] = message
        if silent:
            return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxgpsWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    every = list(items)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(map(repr, every[:most])) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """Offer the nearest known name, or all of them if none is near."""
    folded = {str(option).casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {listing(folded.values(), most=12)}."


def one_of(name: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        near = suggestion(value, known)
        hint = f"{near} " if near.startswith("Did") and len(known) > 2 else ""
        raise InputError(f"{name}={value!r} is not known. {hint}Choose from {listing(known)}.")
    return value


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not low <= int(value) <= high:
        raise InputError(f"{name} must be between {low:,} and {high:,}, not {int(value):,}.")
    return int(value)


def number_between(
    name: str, value: object, low: float = -math.inf, high: float = math.inf
) -> float:
    """Check a number against an open interval."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        raise InputError(f"{name} must lie strictly between {low:g} and {high:g}, not {value}.")
    return float(value)


def ends_in_words(low: float, high: float) -> tuple[str, str]:
    """An interval's ends, rounded outwards to two digits of its width."""
    digits = 1 - math.floor(math.log10(high - low))
    ends = math.floor(low * 10.0**digits), math.ceil(high * 10.0**digits)
    first, second = (f"{round(each / 10.0**digits, digits) + 0.0:.12g}" for each in ends)
    return first, second
