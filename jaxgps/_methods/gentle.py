"""The gentlest parts of a smooth curve, without the shrinkage that its penalty gave them."""

from collections.abc import Callable

import numpy as np

from jaxgps._frames.study import Study
from jaxgps._methods.method import Analysis
from jaxgps._smoothing.splines import bends, dose_knots

_KNOTS, _BENDS, _MOST_ROWS = 8, 3, 5000
Functions = Callable[[np.ndarray], np.ndarray]


def _some(study: Study) -> np.ndarray:
    order = np.argsort(study.dose)
    return order[np.linspace(0, study.n - 1, min(study.n, _MOST_ROWS)).astype(int)]


def gentle_functions(studies: list[Study]) -> Functions:
    """From doses to doses × (one, the line, the formula's other terms, a few bends)."""
    basis = studies[0].basis
    line = basis.names.index(str(basis.straight))
    plain = [
        line,
        *(j for j, name in enumerate(basis.names) if j != line and name not in basis.bends),
    ]
    sample = basis.at(np.concatenate([study.dose[_some(study)] for study in studies]))[:, plain]
    centre, spread = sample.mean(0), sample.std(0)
    values = (sample[:, 0] - centre[0]) / spread[0]
    knots = dose_knots(values, _KNOTS)
    count = min(
        _BENDS,
        *(len(study.basis.bends) for study in studies),
        len(np.unique(values)) - len(plain) - 1,
    )
    bent = bends(values, knots) if count > 0 else None

    def functions(doses: np.ndarray) -> np.ndarray:
        terms = (basis.at(doses)[:, plain] - centre) / spread
        return np.column_stack(
            [np.ones(len(doses)), terms, *([] if bent is None else bent(terms[:, 0])[:count])]
        )

    return functions


def unshrunk(analysis: Analysis, functions: Functions) -> list[np.ndarray]:
    """For the curve, or each category's: the matrix from its beta to the functions' coefficients.

    The estimate is linear in the residuals, so adding a function to them shows how much comes back.
    """
    study, problem, some = analysis.study, analysis.problem, _some(analysis.study)
    rows, k = problem.sample.rows, study.rows.x.shape[1]
    directions = np.linalg.lstsq(rows.x[some], functions(study.dose[some]))[0]
    slope = (
        rows.own.slope
        if analysis.method.plain_options()["learners"][0] is None
        else rows.own.curve_slope
    )
    responses = []
    for direction in directions.T:
        own = rows.own._replace(residual=rows.own.residual + (slope.T * (rows.x @ direction)).T)
        moved = problem.having(rows=rows._replace(own=own)).on().solve().theta["beta"]
        responses.append((moved - analysis.theta["beta"]).reshape(-1, k))
    found = []
    for response in np.transpose(responses, (1, 2, 0)):
        # Under a link, averaging flattens every function. The line, which is not shrunk, shows how.
        response = (
            response * (directions[:, 1] @ directions[:, 1]) / (directions[:, 1] @ response[:, 1])
        )
        found.append(np.linalg.solve(directions.T @ response, directions.T))
    return found
