"""A bootstrap that repeats all of a method that learns its terms from the data.

Each resample chooses its own terms, penalties and weights, and has its own models of dropout and
censoring. Only the curve's knots stay, so that the replicates share a basis. A row that is drawn
twice gets twice the weight: as two rows, each would vouch for the other in the search for terms.
"""

import numpy as np

from jaxgps._data.study import Study
from jaxgps._errors import EstimationError, InputError, listing, noting
from jaxgps._inference.bootstrap import Bootstrap, Resamples
from jaxgps._methods.method import Method
from jaxgps._nuisance.working_models import learned_predictors
from jaxgps._numerics.status import Status
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.passes import placed_on
from jaxgps._runtime.progress import progress_bar


def require_whole_levels(study: Study) -> None:
    """Refuse resamples that would split the levels of a category, and so its comparisons."""
    if (categories := study.many_levels) and categories.split_by(study.sampling.cluster).any():
        raise InputError(
            "variance='full_bootstrap' would resample rows within the many levels of "
            f"{listing(categories.names)}, which makes its intervals too wide. Use the default "
            "variance or 'bootstrap', or pass a cluster= that holds whole levels."
        )


def full_bootstrap(study: Study, method: Method, problem: Problem, how: Resamples) -> Bootstrap:
    root, weights_of = np.asarray(problem.allowance()), problem.case_weights(how.seed)
    betas, status = np.zeros((how.replicates, len(root))), np.zeros(how.replicates, np.int32)
    bar = progress_bar(how.replicates, "replicate", how.progress)
    with bar as advance, noting(silent=True), placed_on(problem.device):
        for i in range(how.replicates):
            try:
                own = study.reweighted(weights_of(i))
                own = own.outcome.for_resample(own, learned_predictors)
                theta, status[i], *_ = (
                    method.pose(own, problem.estimator).on(problem.device).solve()
                )
                # No resample shows the bias of smoothing, so its allowance is drawn in.
                bias = root @ np.random.default_rng([how.seed, i]).standard_normal(root.shape[1])
                betas[i] = theta["beta"] + bias
                betas[i, 0] += own.outcome_shift - study.outcome_shift
            except (np.linalg.LinAlgError, EstimationError):
                status[i] = Status.CURVE_NOT_IDENTIFIED
            advance(1)
    return Bootstrap(how.seed, {"beta": betas}, status)
