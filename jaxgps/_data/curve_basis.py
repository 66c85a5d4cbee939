"""The outcome formula's terms, as a function of the dose."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgps._data.design import Design, evaluate
from jaxgps._data.dialect import as_term, calls
from jaxgps._data.formulas import Terms, is_smooth
from jaxgps._data.functions import DOSE_FUNCTIONS
from jaxgps._data.materialize import as_written, materialize
from jaxgps._data.width import checked_width
from jaxgps._errors import InputError, listing
from jaxgps._numerics.splines import is_shown

MOST_CURVE_TERMS = 50
_ROUNDING = 1e-9  # of a term's value or its spread, within which two evaluations agree
Changed = TypeVar("Changed")


@dataclass(frozen=True)
class CurveBasis:
    """Of one variable. It shares its members with `JointBasis`, so that few need ask which."""

    exposure: str
    names: tuple[str, ...]
    spec: Any

    modifier = None
    variables = ()  # listed only where there are several

    @property
    def exposures(self) -> tuple[str, ...]:
        return (self.exposure,)

    @property
    def smooth(self) -> bool:
        return self.linear_term is not None

    def with_bases(self, change: Callable[["CurveBasis"], Changed]) -> Changed:
        return change(self)

    @property
    def linear_term(self) -> str | None:
        """The column of s() that is its argument; None if the formula has no s()."""
        return next((name for name in self.names if re.fullmatch(r"s\(.*\)\[0\]", name)), None)

    @property
    def smoothed(self) -> str:
        """What s() is a spline of, such as "log(t)"."""
        return re.sub(r"^s\(|(,\s*(k\s*=\s*)?\d+)?\)\[0\]$|`", "", str(self.linear_term))

    @property
    def penalized_terms(self) -> tuple[str, ...]:
        """Its other columns."""
        return tuple(name for name in self.names if re.fullmatch(r"s\(.*\)\[[1-9]\d*\]", name))

    @property
    def breaks(self) -> list[float]:
        """Those of any cut(), where the curve may jump."""
        return [v for state in self.recipe()["learned"].values() for v in state.get("breaks", ())]

    def at(self, doses: np.ndarray) -> np.ndarray:
        """doses × terms, without the intercept."""
        found: dict[str, Any] = {self.exposure: pd.Series(doses)}
        if self.spec is not None:
            text = " + ".join(self.names)
            if calls("cut", as_written(self.spec.formula)):
                # A dose in no band would otherwise be coded as the first.
                spec = self.spec.update(na_action="drop")
                matrix = materialize(spec, found, text, DOSE_FUNCTIONS).reindex(range(len(doses)))
            else:
                matrix = materialize(self.spec, found, text, DOSE_FUNCTIONS)
            found |= {as_written(name): matrix[name] for name in matrix.columns}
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
    def from_recipe(cls, recipe: dict[str, Any], dose: np.ndarray) -> "CurveBasis":
        exposure, spec = recipe["exposure"], None
        if recipe["terms"]:
            terms = [
                Term([Factor(expr, eval_method=how) for expr, how in factors])
                for factors in recipe["terms"]
            ]
            spec = formulaic.ModelSpec(
                formulaic.Formula(terms), na_action="ignore", transform_state=recipe["learned"]
            )
            frame = {exposure: pd.Series(dose)}
            spec = materialize(spec, frame, exposure, DOSE_FUNCTIONS).model_spec
        return cls(exposure, tuple(recipe["names"]), spec)


def dose_basis(terms: Terms, exposure: str, dose: np.ndarray) -> tuple[Design, CurveBasis]:
    if any(re.match(r"C\((?!cut\()", factor.expr) for factor in terms.factors):
        raise InputError(
            f"The outcome formula treats {exposure!r} as categories, but the exposure must be "
            f"continuous. For a flexible curve use bs({as_term(exposure)}, df=4), and for "
            f"bands cut({as_term(exposure)}, 4)."
        )
    if smooth := [term for term in terms.terms if any(map(is_smooth, term.factors))]:
        if len(smooth) > 1 or len(smooth[0].factors) > 1:
            raise InputError(
                f"The outcome formula may have one s(), as a term of its own, as in 'y ~ "
                f"s({as_term(exposure)})' or 'y ~ I({as_term(exposure)} > 0) + "
                f"s({as_term(exposure)})'."
            )
        # The spline comes last, so that where it repeats another term it is the one to give way.
        others = [term for term in terms.terms if term not in smooth]
        others = [
            term
            for term in others
            if f"s({term}" != smooth[0].factors[0].expr.split(",")[0].removesuffix(")")
        ]
        terms = Terms(terms.text, (*others, *smooth))
    frame = {exposure: pd.Series(dose, name=exposure, copy=False)}
    if (width := checked_width(terms, frame, DOSE_FUNCTIONS)) <= MOST_CURVE_TERMS:
        width = len((design := evaluate(terms, frame, DOSE_FUNCTIONS)).columns)
    if not 0 < width <= MOST_CURVE_TERMS:
        raise InputError(
            f"The outcome formula needs 1 to {MOST_CURVE_TERMS} terms in {exposure!r} on its right "
            f"side, and has {width}."
        )
    basis = CurveBasis(exposure, tuple(design.columns), design.spec)
    if unseen := [
        name for name in basis.penalized_terms[-2:] if not is_shown(design.columns[name])
    ]:
        columns = {name: values for name, values in design.columns.items() if name not in unseen}
        design, basis = replace(design, columns=columns), replace(basis, names=tuple(columns))
    if design.spec is not None:
        _check_remembered(basis, design, dose)
    return design, basis


def explain_redundant(basis: CurveBasis, redundant: list[str], dose: np.ndarray) -> str:
    """Why some of the curve's columns add nothing to the others."""
    name, distinct = basis.exposure, len(np.unique(dose))
    term = re.sub(r"\[\d+\]$", "", redundant[0])
    if all(calls("cut", each) for each in basis.names):
        return (
            f"Some band of {name!r} has no rows, or repeats others, so {listing(redundant)} adds "
            "nothing. Use fewer breaks in cut()."
        )
    if distinct <= len(basis.names):
        return (
            f"{name!r} has only {distinct} distinct values, so {listing(redundant)} adds nothing "
            f"to the outcome formula's other terms. Use at most {distinct - 1} of them."
        )
    learned = {as_written(key): state for key, state in basis.recipe()["learned"].items()}
    siblings = sum(each.startswith(f"{term}[") for each in basis.names)
    if "knots" in learned.get(term, {}) and siblings == len(basis.names):
        knots = np.asarray(learned[term]["knots"])
        inner = knots[(spare := len(knots) - siblings - 1) : -spare] if "bs(" in term else knots
        return (
            f"The knots of {term}, {listing(inner.tolist())}, are tied, or have too few distinct "
            f"doses between them and the ends, {dose.min():g} and {dose.max():g}. Use a smaller "
            f"df, other knots, or s({as_term(name)})."
        )
    return (
        f"In the outcome formula, {listing(redundant)} adds nothing to the other terms. Drop "
        f"it, or if {name!r} lies far from zero write the curve with "
        f"poly({as_term(name)}, 2) or center()."
    )


def _check_remembered(basis: CurveBasis, design: Design, dose: np.ndarray) -> None:
    """Refuse terms such as I(t - t.mean()), which would be recomputed on the doses to predict."""
    middle = np.abs(dose - dose.mean()).argmin()
    for some in ([dose.argmin(), middle], [dose.argmax(), middle]):
        again = basis.at(dose[some])
        for j, (name, values) in enumerate(design.columns.items()):
            close = functools.partial(np.allclose, again[:, j], values[some], rtol=_ROUNDING)
            # The spread takes a pass over the rows, and is seldom needed.
            if not (close(atol=0) or close(atol=_ROUNDING * values.std())):
                raise InputError(
                    f"The term {name!r} depends on the other rows, so it would mean something else "
                    "at new doses. Use center(), scale() or poly(), or write out the constant."
                )
