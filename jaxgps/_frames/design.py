"""Evaluating a formula's terms into named columns."""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.parser.types import Factor, Term
from formulaic.transforms.cubic_spline import cubic_spline

from jaxgps._errors import InputError, JaxgpsError, listing, whole_number
from jaxgps._frames.formulas import Terms, category_column, is_lookup, is_smooth, variables_of
from jaxgps._frames.table import as_categories, as_covariate, is_missing, require_finite, with_gaps
from jaxgps._smoothing.splines import cardinal_bends, dose_knots

MOST_COLUMNS = 1000
MOST_CURVE_TERMS = 50


@transforms.stateful_transform
def _bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """A B-spline that extends past the observed doses instead of refusing them."""
    return transforms.basis_spline(x, *args, _state=_state, **{"extrapolation": "extend"} | options)


@transforms.stateful_transform
def _cr(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """A natural spline that leaves room for the intercept."""
    return cubic_spline(x, *args, _state=_state, **{"constraints": "center"} | options)


def _categories(values: Any, *args: Any, **options: Any) -> Any:
    """C(), which refuses a flood of levels before memory is spent on them."""
    levels, name = pd.Series(values).nunique(), f"C({getattr(values, 'name', None) or '...'})"
    if levels > MOST_COLUMNS:
        raise InputError(_too_wide(name, levels))
    if options.get("levels") is not None:
        listed = set(options["levels"])
        if others := [v for v in pd.Series(values).dropna().unique().tolist() if v not in listed]:
            raise InputError(
                f"{name} has the values {listing(others)}, which are not among its levels and "
                "would be pooled into the first. List them too, recode them, or drop those rows."
            )
    return transforms.C(values, *args, **options)


@transforms.stateful_transform
def _smooth(x: Any, k: int | None = None, _state: Any = None) -> Any:
    """s(): the variable itself, then a cubic spline's bends, which the method shrinks."""
    values = np.asarray(x, np.float64)
    if "knots" not in _state:
        count = None if k is None else whole_number("In s(), the number of knots k", k, 3, 40)
        _state["knots"] = dose_knots(require_finite(values, "s()", "Check what it holds."), count)
    return dict(enumerate([values, *cardinal_bends(_state["knots"])(values)]))


_CONTEXT: dict[str, Any] = {"bs": _bs, "cr": _cr, "C": _categories, "s": _smooth}
_CONTEXT["exp10"] = lambda x: 10.0**x  # formulaic's is x¹⁰


def _too_wide(term: str, width: int) -> str:
    return (
        f"{term!r} would take {width:,} columns, and a model may have {MOST_COLUMNS:,} in all. If "
        "it is an identifier, leave it out or pass it as cluster=; otherwise merge its categories."
    )


@dataclass(frozen=True)
class Design:
    """Columns after the intercept, which is implied."""

    columns: dict[str, np.ndarray]
    spec: Any = None  # formulaic's recipe for the terms that are not bare columns
    baselines: tuple[tuple[str, tuple[str, ...]], ...] = ()  # reference level, and its siblings
    single_level: tuple[str, ...] = ()  # categorical terms that give no column


def _frame_for(terms: Terms, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """The variables as formulas should see them. Integers become floats, so cannot overflow."""
    computed_on = {
        name for f in terms.factors for name in variables_of(f) if name != category_column(f)
    }
    logical = {name for f in terms.factors if set("~&|") & set(f.expr) for name in variables_of(f)}
    frame = {
        name: with_gaps(columns[name])
        if is_missing(columns[name]).any()
        else as_covariate(columns[name])
        if name in computed_on
        else as_categories(columns[name])
        for name in terms.variables
    }
    # NumPy adds booleans as "or", where a user means a count.
    return {
        k: v.astype(float) if v.dtype == bool and k not in logical else v for k, v in frame.items()
    }


def _check_width(terms: Terms, frame: dict[str, pd.Series], n: int) -> None:
    def width(factor: Any) -> int:
        name = category_column(factor)
        if name is None and is_lookup(factor) and frame[factor.expr].dtype == "category":
            name = factor.expr
        return 1 if name is None else max(frame[name].nunique() - 1, 1)

    widths = {str(term): math.prod(width(f) for f in term.factors) for term in terms.terms}
    widest = max(widths, key=lambda term: widths[term], default="")
    if sum(widths.values()) > MOST_COLUMNS:
        raise InputError(_too_wide(widest, widths[widest]))
    if widths and widths[widest] > max(n / 2, 10):
        raise InputError(
            f"{widest!r} has {widths[widest] + 1:,} categories in only {n:,} rows. If it is an "
            "identifier, leave it out or pass it as cluster=; otherwise merge its categories."
        )


def _materialize(recipe: Any, frame: dict[str, pd.Series], text: str) -> Any:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            return recipe.get_model_matrix(pd.DataFrame(frame, copy=False), context=_CONTEXT)
    except Exception as error:
        if isinstance(error.__cause__, JaxgpsError):
            raise error.__cause__ from None
        raise InputError(f"Cannot evaluate {text!r}: {error}") from error


def still_missing(terms: Terms, columns: dict[str, pd.Series]) -> np.ndarray:
    """The rows that terms which deal with missing values leave without a value all the same."""
    recipe = formulaic.ModelSpec(formulaic.Formula(list(terms.terms)), na_action="drop")
    left = _materialize(recipe, _frame_for(terms, columns), terms.text).index
    return ~next(iter(columns.values())).index.isin(left)


def evaluate(terms: Terms, columns: dict[str, pd.Series]) -> Design:
    """Evaluate the terms on columns whose only missing values are ones that they deal with."""
    frame = _frame_for(terms, columns)
    _check_width(terms, frame, len(next(iter(columns.values()))))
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
    rest = [term for term in terms.terms if term not in bare]
    found: dict[str, np.ndarray] = {}
    spec, baselines, single_level = None, [], []
    if rest:
        intercept = Term([Factor("1", eval_method="literal")])
        recipe = formulaic.ModelSpec(formulaic.Formula([intercept, *rest]), na_action="ignore")
        matrix = _materialize(recipe, frame, terms.text)
        spec = matrix.model_spec
    for term in terms.terms:
        if term in bare:
            found[bare[term]] = frame[bare[term]].to_numpy(np.float64)
            continue
        assert spec is not None
        names = [spec.column_names[position] for position in spec.term_indices[term]]
        if not names:
            single_level.append(str(term))
        for name in names:
            cure = "Check the transformation, such as a logarithm of zero."
            found[name] = require_finite(matrix[name].to_numpy(np.float64), name, cure)
        levels = spec.encoder_state.get(str(term), (None, {}))[1].get("categories", ())
        left_out = [level for level in levels if f"{term}[T.{level}]" not in names]
        if len(left_out) == 1 and len(names) > 1:
            baselines.append((f"{term}[{left_out[0]}]", tuple(names)))
    if len(found) > MOST_COLUMNS:
        raise InputError(_too_wide(terms.text, len(found)))
    return Design(found, spec, tuple(baselines), tuple(single_level))


@dataclass(frozen=True)
class DoseBasis:
    """The outcome formula's terms as a function of the dose."""

    exposure: str
    names: tuple[str, ...]
    spec: Any

    @property
    def straight(self) -> str | None:
        """The column of s() that is its argument; None if the formula has no s()."""
        return next((name for name in self.names if re.fullmatch(r"s\(.*\)\[0\]", name)), None)

    @property
    def bends(self) -> tuple[str, ...]:
        """Its other columns."""
        return tuple(name for name in self.names if re.fullmatch(r"s\(.*\)\[[1-9]\d*\]", name))

    def at(self, doses: np.ndarray) -> np.ndarray:
        """doses × terms, without the intercept."""
        found: dict[str, Any] = {self.exposure: pd.Series(doses)}
        if self.spec is not None:
            matrix = _materialize(self.spec, found, " + ".join(self.names))
            found |= {name: matrix[name] for name in matrix.columns}
        return np.column_stack([found[name].to_numpy(np.float64) for name in self.names])

    def recipe(self) -> dict[str, Any]:
        """The terms as they were parsed, and what they learned from the data, as plain values."""
        terms = [] if self.spec is None else self.spec.formula
        return {
            "exposure": self.exposure,
            "names": list(self.names),
            "terms": [[(f.expr, f.eval_method.value) for f in term.factors] for term in terms],
            "learned": {} if self.spec is None else dict(self.spec.transform_state),
        }

    @classmethod
    def from_recipe(cls, recipe: dict[str, Any], dose: np.ndarray) -> "DoseBasis":
        exposure, spec = recipe["exposure"], None
        if recipe["terms"]:
            terms = [
                Term([Factor(expr, eval_method=how) for expr, how in factors])
                for factors in recipe["terms"]
            ]
            spec = formulaic.ModelSpec(
                formulaic.Formula(terms), na_action="ignore", transform_state=recipe["learned"]
            )
            spec = _materialize(spec, {exposure: pd.Series(dose)}, exposure).model_spec
        return cls(exposure, tuple(recipe["names"]), spec)


def dose_basis(terms: Terms, exposure: str, dose: np.ndarray) -> tuple[Design, DoseBasis]:
    if any(factor.expr.startswith("C(") for factor in terms.factors):
        raise InputError(
            f"The outcome formula treats {exposure!r} as categories, but the exposure must be "
            f"continuous. For a flexible curve use bs({exposure}, df=4)."
        )
    if smooth := [term for term in terms.terms if any(map(is_smooth, term.factors))]:
        if len(smooth) > 1 or len(smooth[0].factors) > 1:
            raise InputError(
                f"The outcome formula may have one s(), as a term of its own, as in 'y ~ "
                f"s({exposure})' or 'y ~ I({exposure} > 0) + s({exposure})'."
            )
        # The spline comes last, so that where it repeats another term it is the one to give way.
        others = [term for term in terms.terms if term not in smooth]
        others = [
            term
            for term in others
            if f"s({term}" != smooth[0].factors[0].expr.split(",")[0].removesuffix(")")
        ]
        terms = Terms(terms.text, (*others, *smooth))
    design = evaluate(terms, {exposure: pd.Series(dose, name=exposure, copy=False)})
    if not 0 < len(design.columns) <= MOST_CURVE_TERMS:
        raise InputError(
            f"The outcome formula needs 1 to {MOST_CURVE_TERMS} terms in {exposure!r} on its right "
            f"side, and has {len(design.columns)}."
        )
    basis = DoseBasis(exposure, tuple(design.columns), design.spec)
    if design.spec is not None:
        _check_remembered(basis, design, dose)
    return design, basis


def _check_remembered(basis: DoseBasis, design: Design, dose: np.ndarray) -> None:
    """Refuse terms such as I(t - t.mean()), which would be recomputed on the doses to predict."""
    middle = np.abs(dose - dose.mean()).argmin()
    for some in ([dose.argmin(), middle], [dose.argmax(), middle]):
        again = basis.at(dose[some])
        for j, (name, values) in enumerate(design.columns.items()):
            if not np.allclose(again[:, j], values[some], rtol=1e-9, atol=1e-9 * values.std()):
                raise InputError(
                    f"The term {name!r} depends on the other rows, so it would mean something else "
                    "at new doses. Use center(), scale() or poly(), or write out the constant."
                )
