"""An allowance for the people whom the surface reaches only by extrapolation.

At a very high dose there may be no rows with a low score, yet the curve averages over such people
too. The surface carries its slope in the score out to them, and penalties chosen for sparsity are
too sure of that slope. We take it to be as uncertain there as it is variable between doses. So the
allowance vanishes where overlap is good, or the score does not modify the effect. The rule is ours.
"""

import numpy as np

# The rows near a dose are this share of all. The range of their scores leaves out so many of them
# at each end, but no more than this share. All three are judgements.
_NEARBY, _OUTER_ROWS, _MOST_OUTER = 0.05, 20, 0.025


def distance_beyond_rows(
    doses: np.ndarray, observed: np.ndarray, scores: np.ndarray, everyone: np.ndarray, rows: int
) -> np.ndarray:
    """Return how far, on average, the population's scores lie beyond those seen near each dose.

    Args:
        observed: The doses of an even sample of the rows, in increasing order.
        scores: The scores of that sample.
        everyone: The scores of a sample of the population.
        rows: The number of rows that the first sample stands for.
    """
    count = min(max(round(_NEARBY * len(observed)), _OUTER_ROWS), len(observed))
    ranks = (np.searchsorted(observed, doses) + np.searchsorted(observed, doses, "right")) // 2
    starts = np.clip(ranks - count // 2, 0, len(observed) - count)
    outer = min(_OUTER_ROWS / (_NEARBY * rows), _MOST_OUTER)
    low, high = np.quantile(scores[starts[:, None] + np.arange(count)], [outer, 1 - outer], axis=1)
    return (everyone - everyone.clip(low[:, None], high[:, None])).mean(1)


def spread_of_slopes(
    curves: np.ndarray, scores: np.ndarray, shares: np.ndarray, at: np.ndarray, weights: np.ndarray
) -> float:
    """Return the standard deviation, over doses, of the predictor's slope in the score.

    Args:
        curves: Each person's own curve, as the basis's columns × people.
        scores: Those people's scores.
        shares: Their shares of the population.
        at: The basis's columns × doses.
        weights: The doses' shares.
    """
    centred = scores - shares @ scores
    slopes = curves @ (shares * centred) @ at / max(shares @ centred**2, 1e-12)
    return float(np.sqrt(weights @ (slopes - weights @ slopes) ** 2))
