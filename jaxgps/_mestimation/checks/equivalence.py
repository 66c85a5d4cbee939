"""Whether the data show that a gap between two influence functions hardly moves the standard error.

Failing to detect a term does not show that it is absent. So a pass needs two one-sided tests, as
for bioequivalence (Schuirmann 1987, J Pharmacokinet Biopharm 15:657). The effect is far from linear
in the term's size, so its limits come from normal draws of that size, and not the delta method.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

MARGIN = 0.02  # of the standard error; it moves a 95% interval's coverage by half a point
CONFIDENCE = 0.99  # of each one-sided limit
_POWER = 0.9  # of passing with the rows that are advised, if there is no gap
# A sample that lacks its rare, large weights shows both a small term and a small error. So limits
# are widened by this over the root of the effective number of units, which is the order of
# skewness's effect on them. Without it, up to 6% of false passes at 200 rows were conclusive.
_SKEW_ALLOWANCE = 4.0
_DRAWS = 4000
_MULTIPLES = 2 ** np.arange(1, 20, 0.25)  # of the rows, from which the advice is chosen


class Equivalence(NamedTuple):
    bound: float  # on the relative error of the candidate's standard error
    more_rows: float  # how many times the rows would bring that within the margin

    @property
    def shown(self) -> bool:
        return self.bound <= MARGIN


def equivalence(
    candidate: np.ndarray, truth: np.ndarray, terms: np.ndarray, errors: np.ndarray
) -> Equivalence:
    """Each array has a row for each sampled unit.

    The candidate is the truth plus estimated multiples of the columns of `terms`. `errors` has what
    each unit adds to the errors of those multiples.
    """
    candidate, truth, terms = (values - values.mean(0) for values in (candidate, truth, terms))
    variance, own = truth @ truth, candidate @ candidate
    if not own or not np.isfinite(errors).all():
        return Equivalence(math.inf, math.inf)
    in_ratio = (candidate**2 / own - truth**2 / variance) / 2  # the same, for the log ratio
    root = np.linalg.qr(np.column_stack([errors, in_ratio]), mode="r")
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root
    effective = min((v @ v) ** 2 / (v**2 @ v**2) for v in (candidate, *errors.T) if v.any())
    widening = 1 + _SKEW_ALLOWANCE / effective**0.5

    def bound(estimate: np.ndarray, multiples: np.ndarray, ratios: np.ndarray) -> float:
        """If the true influence values are this `estimate` plus those multiples of the terms."""
        squares = ((multiples @ (terms.T @ terms)) * multiples).sum(1)
        variances = estimate @ estimate + 2 * multiples @ (estimate @ terms) + squares
        effects = np.sqrt(own / np.maximum(variances, 1e-300)) * np.exp(-ratios) - 1
        return float(np.abs(np.quantile(effects, [1 - CONFIDENCE, CONFIDENCE])).max())

    wider = draws * (1 + special.ndtri((1 + _POWER) / 2) / special.ndtri(CONFIDENCE))

    def suffices(multiple: float) -> bool:
        scaled = wider * (1 + (widening - 1) / multiple**0.5)
        return bound(candidate, scaled[:, :-1] / multiple**0.5, scaled[:, -1] / multiple) <= MARGIN

    enough = filter(suffices, _MULTIPLES)
    limits = draws * widening
    return Equivalence(bound(truth, limits[:, :-1], limits[:, -1]), next(enough, math.inf))
