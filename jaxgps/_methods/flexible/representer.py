"""The Riesz representer of a flexible curve: how it responds to each row's outcome.

The stack is linear in the residuals. So adding one to each of them adds the representer to the
influence values.
"""

from dataclasses import replace

import numpy as np

from jaxgps._methods.analysis import Analysis
from jaxgps._nuisance import reweighting


def representers(analysis: Analysis) -> tuple[np.ndarray, list[np.ndarray]]:
    """Rows × components of residuals, and for each component the rows × beta of its representer.

    Under dropout they are the whole population's, for which the rows with an outcome stand.
    """
    study, own = analysis.study, analysis.own
    c = np.zeros(study.n)
    c[study.with_outcome] = study.learning_weights(study.with_outcome)
    c *= study.copies.mean()
    problem = replace(analysis.problem.with_rows(followed=None, f=None), c=c)
    theta = {name: each for name, each in analysis.theta.items() if name not in reweighting.BLOCKS}
    residuals = own.residual.reshape(study.n, -1)

    def influence(added: np.ndarray | float) -> np.ndarray:
        moved = own._replace(residual=(residuals + added).reshape(own.residual.shape))
        return problem.with_rows(own=moved).on().variance_of("linearized", theta).influence

    step, before = residuals.std() + 1e-300, influence(0)
    return residuals, [(influence(step * one) - before) / step for one in np.eye(len(residuals.T))]
