"""How many columns terms would take, found before memory is spent on them."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from jaxgps._data.expansion import MOST_COLUMNS, MOST_LEVELS
from jaxgps._data.formulas import Terms, is_lookup
from jaxgps._data.materialize import value_of
from jaxgps._errors import InputError


class _Size(NamedTuple):
    columns: int  # beside the intercept
    categorical: bool = False


def too_wide(term: str, width: int, categorical: bool = False) -> str:
    cure = (
        "If it is an identifier, leave it out or pass it as cluster=; otherwise merge its "
        f"categories. A confounder may have {MOST_LEVELS:,} if the outcome formula has s() and "
        "the method is 'flexible', without learners."
        if categorical
        else "Use fewer terms, interactions or knots, or a smaller df or degree."
    )
    shown = term if len(term) < 200 else f"{term[:100]}..."
    return (
        f"{shown!r} would take {width:,} columns, and a model may have {MOST_COLUMNS:,} in all. "
        + cure
    )


def _count(knots: object) -> int:
    return len(knots) if isinstance(knots, Sized) else int(knots is not None)


def _b_spline(
    x: Any, df: Any = None, knots: Any = None, degree: Any = 3, *_: Any, **__: Any
) -> _Size:
    return _Size(int(df or _count(knots) + degree))


def _cubic_spline(x: Any, df: Any = None, knots: Any = None, *_: Any, **__: Any) -> _Size:
    return _Size(int(df) if knots is None else _count(knots) + 1)


def _categories(x: Any, *_: Any, levels: Any = None, **__: Any) -> _Size:
    return _Size((pd.Series(x).nunique() if levels is None else len(levels)) - 1, True)


def _bands(x: Any, breaks: Any, *_: Any, **__: Any) -> _Size:
    return _Size(len(breaks) - 2 if _count(breaks) > 1 else int(np.ravel(breaks)[0]) - 1, True)


# The functions that give several columns, and their sizes from the same arguments.
_SIZES: dict[str, Callable[..., _Size]] = {
    "bs": _b_spline,
    **dict.fromkeys(("cr", "cs", "cc", "ns"), _cubic_spline),
    "poly": lambda x, degree=1, *_, **__: _Size(int(degree)),
    "s": lambda x, *_, **__: _Size(1),  # at least; it limits its own knots
    "C": _categories,
    "cut": _bands,
    "hashed": lambda x, levels, *_, **__: _Size(int(levels) - 1, True),
}


def _size(
    factor: Factor, frame: dict[str, pd.Series], functions: dict[str, Callable[..., object]]
) -> _Size:
    """The factor is run with stand-ins for those functions, which note a size and build nothing."""
    sizes: list[_Size] = []

    def stand_in(name: str) -> Callable[..., object]:
        def note(x: Any, *args: Any, **options: Any) -> object:
            sizes.append(_SIZES[name](x, *args, **options))
            return np.zeros(len(x)) if name == "cut" else x

        return note

    stand_ins = functions | {name: stand_in(name) for name in _SIZES} | {"Q": frame.get}
    with contextlib.suppress(Exception):  # which the real evaluation will meet, and explain
        values = frame[factor.expr] if is_lookup(factor) else value_of(factor, frame, stand_ins)
        if np.ndim(values) > 1:
            sizes.append(_Size(np.shape(values)[1]))
        elif not sizes and not isinstance(values, np.ndarray) and values.dtype.kind == "O":
            sizes.append(_categories(values))
    return max(sizes, default=_Size(1))


def checked_width(
    terms: Terms, frame: dict[str, pd.Series], functions: dict[str, Callable[..., object]]
) -> int:
    """The columns beside the intercept. More than a model may have are refused."""
    sizes = {factor: _size(factor, frame, functions) for factor in dict.fromkeys(terms.factors)}
    blocks: dict[frozenset[Factor], int] = {}
    for term in terms.terms:
        coded = [f for f in term.factors if sizes[f].categorical and sizes[f].columns]
        others = frozenset(term.factors).difference(coded)
        width = math.prod(max(sizes[f].columns + (f in coded), 1) for f in term.factors)
        if (width := width - (not others)) > MOST_COLUMNS:
            raise InputError(too_wide(str(term), width, not others))
        # An interaction brings with it whatever its categories' margins would take.
        for count in range(len(coded) + 1):
            for block in map(others.union, itertools.combinations(coded, count)):
                blocks[block] = math.prod(sizes[f].columns for f in block) if block else 0
    if (width := sum(blocks.values())) > MOST_COLUMNS:
        raise InputError(too_wide(terms.text, width))
    return width
