"""Evaluating a formula's terms into named columns."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgps._data.expansion import MOST_COLUMNS
from jaxgps._data.formulas import Terms, arguments_of, category_column, is_lookup, variables_of
from jaxgps._data.functions import FUNCTIONS
from jaxgps._data.materialize import as_written, materialize, runnable, value_of
from jaxgps._data.table import (
    as_categories,
    as_covariate,
    as_numbers,
    is_missing,
    require_finite,
    with_gaps,
)
from jaxgps._data.width import checked_width, too_wide
from jaxgps._errors import InputError

_FEW_LEVELS = 10  # never taken for an identifier, however small the sample; a judgement


@dataclass(frozen=True)
class Design:
    """Columns after the intercept, which is implied."""

    columns: dict[str, np.ndarray]  # by name, in the formula's order
    spec: formulaic.ModelSpec | None = None  # for the terms that are not bare columns
    baselines: tuple[tuple[str, tuple[str, ...]], ...] = ()  # reference level, and its siblings
    single_level: tuple[str, ...] = ()  # categorical terms that give no column


def frame_for(terms: Terms, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """The variables as formulas should see them. Integers become floats, so cannot overflow."""
    computed_on = {
        name for f in terms.factors for name in variables_of(f) if name != category_column(f)
    }

    def convert(name: str) -> pd.Series:
        if is_missing(values := columns[name]).any():
            return with_gaps(values)
        return as_covariate(values) if name in computed_on else as_categories(values)

    frame = {name: convert(name) for name in terms.variables}
    # NumPy adds booleans as "or", where a user means a count.
    return {k: v.astype(float) if v.dtype == bool else v for k, v in frame.items()}


def category_values(factor: Factor, frame: dict[str, pd.Series]) -> pd.Series | None:
    """Return each row's label, if the factor is a column of categories or a call of C()."""
    if is_lookup(factor):
        return frame[factor.expr] if frame[factor.expr].dtype == "category" else None
    if len(arguments := arguments_of("C", factor.expr)) == 0:
        return None
    if any(re.match(r"levels\s*=", argument) for argument in arguments):
        return None  # the user has listed the columns that are wanted
    labels_only = FUNCTIONS.copy()
    labels_only.update(C=lambda labels, *_, **__: labels, Q=frame.get)
    try:
        values = value_of(factor, frame, labels_only)
    except Exception:  # which the real evaluation will meet, and explain
        return None
    return pd.Series(values) if np.ndim(values) == 1 else None


def _refuse_identifiers(terms: Terms, frame: dict[str, pd.Series], n: int) -> None:
    def width(factor: Factor) -> int:
        name = category_column(factor)
        if name is None and is_lookup(factor) and frame[factor.expr].dtype == "category":
            name = factor.expr
        return 1 if name is None else max(frame[name].nunique() - 1, 1)

    widths = {str(term): math.prod(width(f) for f in term.factors) for term in terms.terms}
    widest = max(widths, key=lambda term: widths[term], default="")
    if widths and widths[widest] > max(n / 2, _FEW_LEVELS):
        raise InputError(
            f"{widest!r} has {widths[widest] + 1:,} categories in only {n:,} rows. If it is an "
            "identifier, leave it out or pass it as cluster=; otherwise merge its categories."
        )


def still_missing(terms: Terms, columns: dict[str, pd.Series]) -> np.ndarray:
    """The rows that terms which deal with missing values leave without a value all the same."""
    frame = frame_for(terms, columns)
    if len(terms.factors) == 1 and (labels := category_values(terms.factors[0], frame)) is not None:
        return is_missing(labels)  # which needs no columns, however many levels there are
    checked_width(terms, frame, FUNCTIONS)
    formula = formulaic.Formula([runnable(term, frame) for term in terms.terms])
    recipe = formulaic.ModelSpec(formula, na_action="drop")
    left = materialize(recipe, frame, terms.text, FUNCTIONS).index
    return ~next(iter(columns.values())).index.isin(left)


def _numbers(values: pd.Series, name: str) -> np.ndarray:
    try:
        numbers = values.to_numpy(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name!r} does not give numbers. For categories write C(...).") from None
    return require_finite(numbers, name, "Check the transformation, such as a logarithm of zero.")


def evaluate(
    terms: Terms,
    columns: dict[str, pd.Series],
    functions: dict[str, Callable[..., object]] = FUNCTIONS,
) -> Design:
    """Evaluate the terms on columns whose only missing values are ones that they deal with."""
    frame = frame_for(terms, columns)
    checked_width(terms, frame, functions)
    _refuse_identifiers(terms, frame, len(next(iter(columns.values()))))
    # Bare numeric columns skip formulaic, which would copy them several times. One that also
    # appears in an interaction stays, since it affects how that interaction is coded.
    uses = [factor.expr for factor in terms.factors]
    bare = {
        term: term.factors[0].expr
        for term in terms.terms
        if len(term.factors) == 1
        and is_lookup(term.factors[0])
        and uses.count(term.factors[0].expr) == 1
        and frame[term.factors[0].expr].dtype != "category"
    }
    rest = {term: runnable(term, frame) for term in terms.terms if term not in bare}
    found: dict[str, np.ndarray] = {}
    spec, baselines, single_level = None, [], []
    if rest:
        intercept = Term([Factor("1", eval_method="literal")])
        formula = formulaic.Formula([intercept, *rest.values()])
        recipe = formulaic.ModelSpec(formula, na_action="ignore")
        matrix = materialize(recipe, frame, terms.text, functions)
        spec = matrix.model_spec
    for term in terms.terms:
        if term in bare:
            found[bare[term]] = frame[bare[term]].to_numpy(np.float64)
            continue
        assert spec is not None
        given = [spec.column_names[position] for position in spec.term_indices[rest[term]]]
        names = [as_written(name) for name in given]
        if not names:
            single_level.append(str(term))
        for name, column in zip(names, given, strict=True):
            found[name] = _numbers(matrix[column], name)
        levels = spec.encoder_state.get(str(rest[term]), (None, {}))[1].get("categories", ())
        left_out = [level for level in levels if f"{term}[T.{level}]" not in names]
        if len(left_out) == 1 and len(names) > 1:
            baselines.append((f"{term}[{left_out[0]}]", tuple(names)))
    if len(found) > MOST_COLUMNS:
        raise InputError(too_wide(terms.text, len(found)))
    return Design(found, spec, tuple(baselines), tuple(single_level))


def one_column(side: Terms, columns: dict[str, pd.Series], yes_no: bool = False) -> np.ndarray:
    """A column, or arithmetic on columns, as numbers."""
    if len(side.factors) == 1 and is_lookup(side.factors[0]):
        return as_numbers(columns[side.variables[0]], yes_no)
    found = evaluate(side, columns).columns
    if len(found) != 1:
        raise InputError(f"{side.text!r} must give one column of numbers, not {len(found)}.")
    return next(iter(found.values()))
