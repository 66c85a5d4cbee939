"""The outcome formula's terms, as a function of the dose."""

import re
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgps._data.design import Design, evaluate
from jaxgps._data.formulas import Terms, is_smooth
from jaxgps._data.functions import DOSE_FUNCTIONS
from jaxgps._data.materialize import as_written, materialize
from jaxgps._errors import InputError, listing

MOST_CURVE_TERMS = 50


@dataclass(frozen=True)
class CurveBasis:
    exposure: str
    names: tuple[str, ...]
    spec: Any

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

    def at(self, doses: np.ndarray) -> np.ndarray:
        """doses × terms, without the intercept."""
        found: dict[str, Any] = {self.exposure: pd.Series(doses)}
        if self.spec is not None:
            matrix = materialize(self.spec, found, " + ".join(self.names), DOSE_FUNCTIONS)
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
    design = evaluate(terms, {exposure: pd.Series(dose, name=exposure, copy=False)}, DOSE_FUNCTIONS)
    if not 0 < len(design.columns) <= MOST_CURVE_TERMS:
        raise InputError(
            f"The outcome formula needs 1 to {MOST_CURVE_TERMS} terms in {exposure!r} on its right "
            f"side, and has {len(design.columns)}."
        )
    basis = CurveBasis(exposure, tuple(design.columns), design.spec)
    if design.spec is not None:
        _check_remembered(basis, design, dose)
    return design, basis


def explain_redundant(basis: CurveBasis, redundant: list[str], dose: np.ndarray) -> str:
    """Why some of the curve's columns add nothing to the others."""
    name, distinct = basis.exposure, len(np.unique(dose))
    term = re.sub(r"\[\d+\]$", "", redundant[0])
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
            f"df, other knots, or s({name})."
        )
    return (
        f"In the outcome formula, {listing(redundant)} adds nothing to the other terms. Drop "
        f"it, or if {name!r} lies far from zero write the curve with poly({name}, 2) or center()."
    )


def _check_remembered(basis: CurveBasis, design: Design, dose: np.ndarray) -> None:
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
