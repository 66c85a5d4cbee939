"""From an outcome formula in several variables to its `JointBasis`."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgps._data.curve_basis import dose_basis
from jaxgps._data.design import evaluate
from jaxgps._data.dialect import as_term
from jaxgps._data.formulas import (
    Terms,
    arguments_of,
    category_column,
    is_smooth,
    parse_expression,
    variables_of,
)
from jaxgps._data.functions import knots_asked
from jaxgps._data.joint_basis import Column, JointBasis, Levels, Part, Variable
from jaxgps._data.table import as_categories, as_covariate, as_numbers
from jaxgps._errors import InputError, listing
from jaxgps._numerics.points import as_points
from jaxgps._numerics.splines import demmler_reinsch, dose_knots
from jaxgps._numerics.whitening import whiten

# These are judgements. A spline has so many columns beyond its line: with two variables, with
# more, and in a product.
_COLUMNS, _COLUMNS_AMONG_MANY, _COLUMNS_IN_A_PRODUCT = 10, 5, 4
# With two variables those grow as this power of the rows beyond 1,000, up to so many columns.
_GROWTH, _MOST_COLUMNS, _MOST_IN_A_PRODUCT = 0.17, 16, 9
_MOST_TERMS, _MOST_LEVELS = 250, 20
_DETERMINED = 1e-9  # the share of a variable's variance that must be its own
Columns = dict[str, pd.Series]


def _alone(factor: Factor) -> Terms:
    return Terms(str(Term([factor])), (Term([factor]),))


def _variable(name: str, values: pd.Series, terms: Terms, may_be_category: bool) -> Variable:
    named = name in map(category_column, terms.factors)
    if may_be_category and (named or as_covariate(values).dtype == "category"):
        coded = as_categories(values).array
        if not 2 <= len(coded.categories) <= _MOST_LEVELS:
            raise InputError(
                f"A curve can vary over 2 to {_MOST_LEVELS} categories, and {name!r} has "
                f"{len(coded.categories):,} in the rows used. Merge some, or name another column."
            )
        commonest = float(np.bincount(coded.codes).argmax())
        return Variable(name, commonest, tuple(coded.categories.tolist()))
    if np.ptp(numbers := as_numbers(values)) <= 1e-14 * abs(numbers[0]):
        raise InputError(f"{name!r} is constant in the rows used. Leave it out of the formulas.")
    return Variable(name, float(np.median(numbers)))


def points_of(variables: Sequence[Variable], columns: Columns) -> np.ndarray:
    found = {}
    for name, _, levels in variables:
        if not levels:
            found[name] = as_numbers(columns[name])
        elif (codes := pd.Index(levels).get_indexer(columns[name].astype(object))).min() >= 0:
            found[name] = codes
        else:
            raise InputError(f"The imputations have different categories of {name!r}. Merge some.")
    return as_points(found)


def require_distinct(points: np.ndarray, exposures: Sequence[str]) -> None:
    """No exposure may be a linear or monotone function of those before it."""
    values = pd.DataFrame({name: points[name] for name in exposures})
    for table in (values, values.rank()):
        correlation = np.atleast_2d(np.corrcoef(table.to_numpy().T))
        for j in range(1, len(exposures)):
            slopes = np.linalg.solve(correlation[:j, :j], correlation[j, :j])
            if 1 - slopes @ correlation[j, :j] < _DETERMINED:
                others = itertools.compress(exposures, np.abs(slopes) > 1e-6)
                raise InputError(
                    f"The exposure {exposures[j]!r} is determined by {listing(others)}, so their "
                    "effects cannot be told apart. Leave one of them out of both formulas."
                )


def _smooth_arguments(factor: Factor) -> tuple[list[Factor], int | None]:
    """The factors that s() holds, and the knots that it asks for."""
    given = arguments_of("s", factor.expr)
    count = re.fullmatch(r"(?:k\s*=\s*)?(\d+)", given[-1]) if given else None
    held = [parse_expression(each, "s()").factors for each in given[: -1 if count else None]]
    if not 1 <= len(held) <= 2 or any(len(each) != 1 for each in held):
        raise InputError(
            f"{factor.expr} must hold one or two variables, and may end with k=. For more, add "
            "terms, as in s(a, b) + s(c)."
        )
    return [each[0] for each in held], knots_asked(int(count[1])) if count else None


class _Builder:
    """Gathers the parts and columns of a formula's terms, each once."""

    def __init__(self, variables: Sequence[Variable], points: np.ndarray, columns: Columns) -> None:
        self.variables, self.points, self.data = {v.name: v for v in variables}, points, columns
        self.parts: dict[tuple[str, str], tuple[Part, Sequence[str]]] = {}
        self.columns: dict[Column, str] = {}

    def _grown(self, columns: int, most: int) -> int:
        """Return how many columns a spline of that size at 1,000 rows has in these rows."""
        if len(self.variables) > 2 or any(variable.levels for variable in self.variables.values()):
            return columns
        return min(round(columns * max(len(self.points) / 1000, 1) ** _GROWTH), most)

    def _plain(self, factor: Factor) -> tuple[Part, Sequence[str]]:
        name, *others = dict.fromkeys(variables_of(factor))
        if others:
            raise InputError(
                f"In the outcome formula, {factor.expr} mixes {listing([name, *others])}. Write a "
                f"product as {as_term(name)}:{as_term(others[0])}, or make it a column."
            )
        alone, values = _alone(factor), np.ascontiguousarray(self.points[name])
        if not (levels := self.variables[name].levels):
            basis = dose_basis(alone, name, values)[1]
            return Part(alone.text, basis), basis.names
        if name not in self.data:
            return Part(alone.text, Levels(name, np.eye(len(levels))[:, 1:])), levels[1:]
        design = evaluate(alone, {name: self.data[name]}).columns
        table = np.column_stack(list(design.values()))[np.unique(values, return_index=True)[1]]
        return Part(alone.text, Levels(name, table)), list(design)

    def _whitened(self, factor: Factor) -> tuple[Part, Sequence[str]]:
        part, names = self._plain(factor)
        raw = part.at(np.ascontiguousarray(self.points[part.variable]))
        _, whitening, redundant = whiten(dict(zip(names, raw, strict=True)), len(self.points))
        if redundant:
            raise InputError(f"In the outcome formula, {listing(redundant)} adds nothing. Drop it.")
        return replace(part, whitening=whitening), names

    def _smooth(self, factor: Factor, count: int | None) -> tuple[Part, Sequence[str]]:
        part, names = self._whitened(factor)
        if self.variables[part.variable].levels:
            return part, names
        if len(names) > 1:
            raise InputError(f"s() needs one column of numbers, and {part.text} has {len(names)}.")
        line = part.at(np.ascontiguousarray(self.points[part.variable]))[0]
        part = replace(part, text=f"s({part.text}{f', k={count}' * bool(count)})")
        if len(knots := dose_knots(line, count)) < 3:
            return part, names
        spline = demmler_reinsch(line, knots)
        usual = _COLUMNS if len(self.variables) <= 2 else _COLUMNS_AMONG_MANY
        most = count or self._grown(usual, _MOST_COLUMNS)
        spline = spline.mixed(np.eye(spline.pieces.shape[1])[:most])
        return replace(part, spline=spline), [""] * (1 + spline.pieces.shape[1])

    def part(self, kind: str, factor: Factor, count: int | None = None) -> int:
        if (key := (kind, factor.expr)) not in self.parts:
            make = {"plain": self._plain, "whitened": self._whitened}.get(kind)
            self.parts[key] = make(factor) if make else self._smooth(factor, count)
        return list(self.parts).index(key)

    def add(self, numbers: Sequence[int], label: str | None = None) -> None:
        """The product of these parts. With a `label`, its columns are numbered under that."""
        chosen = [list(self.parts.values())[i] for i in numbers]
        most = (
            1 + self._grown(_COLUMNS_IN_A_PRODUCT, _MOST_IN_A_PRODUCT) if len(numbers) > 1 else None
        )
        widths = [len(names[:most] if part.spline else names) for part, names in chosen]
        if len(self.columns) + math.prod(widths) > _MOST_TERMS:
            raise InputError(
                f"The outcome formula has over {_MOST_TERMS} terms. Use fewer products, or a "
                "smaller k in s()."
            )
        for places in itertools.product(*map(range, widths)):
            name = ":".join(str(names[j]) for (_, names), j in zip(chosen, places, strict=True))
            if label:
                name = f"{label}[{sum(v.startswith(f'{label}[') for v in self.columns.values())}]"
            self.columns.setdefault(tuple(sorted(zip(numbers, places, strict=True))), name)

    def add_smooth(self, held: Sequence[Factor], count: int | None, label: str) -> None:
        numbers = [self.part("smooth", each, count) for each in held]
        for some in [*([each] for each in numbers), numbers]:
            self.add(some, label)

    def add_term(self, term: Term) -> None:
        smooth = {f: _smooth_arguments(f) for f in term.factors if is_smooth(f)}
        if not smooth:
            self.add([self.part("plain", factor) for factor in term.factors])
        elif len(term.factors) == 1:
            self.add_smooth(*smooth[term.factors[0]], str(term))
        elif any(len(held) > 1 for held, _ in smooth.values()):
            raise InputError(f"{term} has over two variables. Keep s(a, b) as a term of its own.")
        else:
            numbers = [
                self.part("smooth", smooth[f][0][0], smooth[f][1])
                if f in smooth
                else self.part("whitened", f)
                for f in term.factors
            ]
            self.add(numbers, f"s({term})")

    def basis(self, modifier: str | None, smooth: bool) -> JointBasis:
        parts = tuple(part for part, _ in self.parts.values())
        named = tuple(self.columns), tuple(self.columns.values())
        return JointBasis(tuple(self.variables.values()), modifier, parts, *named, smooth)


def _require_main_effects(basis: JointBasis) -> None:
    """Without them, a product would be made to stand for the modifier's own effect."""
    alone = [each for each in map(basis.reads, basis.columns) if len(each) == 1]
    if basis.modifier and (absent := [v.name for v in basis.variables if {v.name} not in alone]):
        product = " * ".join(as_term(each.name) for each in basis.variables)
        raise InputError(
            f"The outcome formula has {absent[0]!r} only in a product. Give it a term of its own, "
            f"as in {product}."
        )


def joint_basis(terms: Terms, exposures: Sequence[str], columns: Columns) -> JointBasis:
    modifier = next((name for name in terms.variables if name not in exposures), None)
    names = [*exposures, *([] if modifier is None else [modifier])]
    variables = [_variable(name, columns[name], terms, name == modifier) for name in names]
    builder = _Builder(variables, points_of(variables, columns), columns)
    held = {v.expr for f in terms.factors if is_smooth(f) for v in _smooth_arguments(f)[0]}
    for term in terms.terms:
        if len(term.factors) > 1 or term.factors[0].expr not in held:  # a spline has its line
            builder.add_term(term)
    _require_main_effects(basis := builder.basis(modifier, bool(held)))
    return basis


def smooth_formula(basis: JointBasis) -> str:
    """The right side that lets the data choose the shape in the same variables."""
    names = [as_term(each.name) for each in basis.variables]
    return f"s({', '.join(names)})" if len(names) == 2 else " + ".join(f"s({v})" for v in names)


def smooth_version(basis: JointBasis, points: np.ndarray) -> JointBasis:
    """Of `smooth_formula`."""
    builder = _Builder(basis.variables, points, {})
    factors = [Factor(each.name, eval_method="lookup") for each in basis.variables]
    for number, held in enumerate([factors] if len(factors) == 2 else [[v] for v in factors]):
        builder.add_smooth(held, None, f"s({number})")
    return builder.basis(basis.modifier, True)
