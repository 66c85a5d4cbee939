"""formulaic's parser, made to stop before products of terms fill the memory."""

import functools
from collections.abc import Callable

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from jaxgps._errors import InputError

MOST_COLUMNS = 1000  # of a design, whose cross-products grow as their square; a judgement
MOST_LEVELS = 50_000  # of a category in the flexible method: the most that was tested
_MOST_TERMS = 5 * MOST_COLUMNS  # on the way, since a later "-" may remove some
_MOST_PAIRS = 100_000  # of terms in one product, which take about a second

Expand = Callable[..., OrderedSet[Term]]


def _require_few(count: int, most: int = _MOST_TERMS) -> None:
    if count > most:
        raise InputError(
            f"The formula multiplies out to thousands of terms, and a model may have "
            f"{MOST_COLUMNS:,} columns in all. Use fewer terms or a lower power, as in "
            "(a + b + c)**2."
        )


def _power(terms: OrderedSet[Term], exponent: int) -> OrderedSet[Term]:
    """One factor at a time, where formulaic would list every one of the kⁿ products."""
    found = terms
    for _ in range(min(exponent, len(terms)) - 1):
        products: dict[Term, None] = {}
        for left in found:
            products |= dict.fromkeys(left * right for right in terms)
            _require_few(len(products))
        found = OrderedSet(products)
    return found


def _bounded(
    symbol: str, expand: Expand, *sides: OrderedSet[Term], **options: object
) -> OrderedSet[Term]:
    if symbol in ("**", "^") and (exponent := str(next(iter(sides[1]), ""))).isdigit():
        if int(exponent) > 1:
            return _power(sides[0], int(exponent))
    elif symbol in ("*", ":"):
        _require_few(len(sides[0]) * len(sides[1]), _MOST_PAIRS)
    _require_few(len(found := expand(*sides, **options)))
    return found


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for each in operators:
            if each.symbol in ("+", "*", ":", "/", "in", "**", "^"):
                each.to_terms = functools.partial(_bounded, each.symbol, each.to_terms)
        return operators


PARSER = DefaultFormulaParser(operator_resolver=_Operators())
