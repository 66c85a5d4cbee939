"""A smooth curve refitted with a few unpenalized terms, so that Wald's test applies.

They are the line and the smoothest functions of the spline's Demmler–Reinsch basis. Those could
miss a narrow feature, so where the evidence for one is overwhelming its shape is a term too.
"""

import dataclasses
from collections.abc import Callable
from typing import cast

import numpy as np

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._errors import InputError
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.estimation import again
from jaxgps._numerics.heaps import with_heaps_thinned
from jaxgps._numerics.splines import demmler_reinsch, dose_knots
from jaxgps._numerics.whitening import whiten

_RANK = 3  # beyond the line: a judgement, between power and the shapes that it can see
_KNOTS, _MOST_ROWS = 8, 5000  # enough to find functions as smooth as those
Functions = Callable[[np.ndarray], np.ndarray]


def _sharp_part(analyses: list[Analysis], doses: np.ndarray) -> np.ndarray:
    """The sum of the local shapes that leave no doubt. Each predictor's have a sign to match."""
    total = np.zeros(len(doses))
    for analysis in analyses:
        for each in analysis.scenarios:
            if each is not None and each.decisive:
                own = each.mean_of_shapes(analysis.study.terms_at(doses))
                own -= own.mean()
                total += own if own @ total >= 0 else -own
    return total


def low_rank_basis(analyses: list[Analysis]) -> Functions:
    """From doses to doses × (the line, the formula's jumps, its other terms, a few functions)."""
    studies = [each.study for each in analyses]
    basis = cast(CurveBasis, studies[0].basis)
    line = basis.names.index(str(basis.linear_term))
    others = [
        j for j, name in enumerate(basis.names) if j != line and name not in basis.penalized_terms
    ]
    others.sort(key=lambda j: basis.names[j] not in studies[0].jump_terms)
    every = np.sort(np.concatenate([study.dose for study in studies]))
    every = every[with_heaps_thinned(every)]
    some = every[:: 1 + len(every) // _MOST_ROWS]
    values, sharp = basis.at(some)[:, line], _sharp_part(analyses, some)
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
        local = [np.interp(doses, some, sharp)] if sharp.any() else []
        return np.column_stack([terms, *more, *local])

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
        plain = dataclasses.replace(
            study, rows=study.rows._replace(x=x), curve=curve, basis=basis, local=None
        )
        known[key] = again(
            dataclasses.replace(analysis, variance="linearized", bootstrap=None), plain
        )
    return known[key]
