"""A smooth curve refitted with a few unpenalized terms, so that Wald's test applies.

They are the line and the smoothest functions of the spline's Demmler–Reinsch basis.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.study import Study
from jaxgps._errors import InputError
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.estimation import again
from jaxgps._numerics.splines import demmler_reinsch, dose_knots
from jaxgps._numerics.whitening import whiten

_RANK = 3  # beyond the line: a judgement, between power and the shapes that it can see
_KNOTS, _MOST_ROWS = 8, 5000  # enough to find functions as smooth as those
Functions = Callable[[np.ndarray], np.ndarray]


def low_rank_basis(studies: list[Study]) -> Functions:
    """From doses to doses × (the line, the formula's other terms, a few smooth functions)."""
    basis = studies[0].basis
    line = basis.names.index(str(basis.linear_term))
    others = [
        j for j, name in enumerate(basis.names) if j != line and name not in basis.penalized_terms
    ]
    every = np.sort(np.concatenate([study.dose for study in studies]))
    values = basis.at(every[:: 1 + len(every) // _MOST_ROWS])[:, line]
    centre, spread = values.mean(), values.std()
    values = (values - centre) / spread
    count = min(
        _RANK,
        len(np.unique(values)) - len(others) - 2,
        *(len(each.basis.penalized_terms) for each in studies),
    )
    spline = demmler_reinsch(values, dose_knots(values, _KNOTS)) if count > 0 else None

    def functions(doses: np.ndarray) -> np.ndarray:
        terms = basis.at(doses)[:, [line, *others]]
        more = () if spline is None else spline((terms[:, 0] - centre) / spread)[:count]
        return np.column_stack([terms, *more])

    return functions


def refitted(analysis: Analysis, functions: Functions) -> Analysis:
    study, known = analysis.study, analysis.refits
    if (key := functions(study.dose[:20]).tobytes()) not in known:
        columns = {f"term {j}": each for j, each in enumerate(functions(study.dose).T)}
        x, curve, redundant = whiten(columns, study.n)
        if redundant:
            raise InputError(
                f"A subgroup has too few distinct values of {study.exposure!r} for a test of a "
                f"smooth curve. Write '{study.formula_with('{0}')}'."
            )
        basis = CurveBasis(study.exposure, curve.names, None)
        plain = dataclasses.replace(study, rows=study.rows._replace(x=x), curve=curve, basis=basis)
        known[key] = again(
            dataclasses.replace(analysis, variance="linearized", bootstrap=None), plain
        )
    return known[key]
