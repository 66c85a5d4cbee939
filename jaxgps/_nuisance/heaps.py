"""Doses that many rows share, such as zero, a detection limit or a top code, as point masses.

Each row's chance of each heap is a penalized logistic regression among the rows in no earlier heap,
as in a continuation-ratio model. With one heap at zero, that is the first part of Cragg's (1971,
Econometrica 39:829) two-part model.
"""

from collections.abc import Sequence

import numpy as np

from jaxgps._nuisance.penalized.additive import additive_model, predict
from jaxgps._nuisance.penalized.features import Feature
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._outcomes.glm.families import BINOMIAL

# A heap has this share of the rows, and so many times the rows of any dose that is none. These and
# the next are judgements.
_LEAST_SHARE, _STANDING_OUT, _MOST_HEAPS = 0.03, 2.0, 3
_OTHER_DOSES, _OTHER_ROWS = 4, 30  # the fewest, distinct or not, that a density can describe
_LEAST_ROWS = 8  # of a heap


def find_heaps(doses: np.ndarray) -> np.ndarray:
    values, counts = np.unique(doses, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    for count in range(min(_MOST_HEAPS, len(values) - _OTHER_DOSES), 0, -1):
        least, others = counts[order[count - 1]], counts[order[count:]]
        large = least >= max(_LEAST_SHARE * len(doses), _LEAST_ROWS)
        if large and least > _STANDING_OUT * others[0] and others.sum() >= _OTHER_ROWS:
            return np.sort(values[order[:count]])
    return values[:0]


def heap_chances(
    heaps: np.ndarray,
    data: TrainingRows,
    fixed: list[Feature],
    groups: list[Feature],
    schedule: Sequence[int],
    everyone: np.ndarray,
) -> np.ndarray:
    """Heaps × the rows whose variables are `everyone`, from regressions on features of `data.x`."""
    found, left = [], np.ones(everyone.shape[1])
    for heap in heaps:
        marked = data._replace(y=1.0 * (data.t == heap))
        model = additive_model(fixed, groups, marked, schedule, family=BINOMIAL)
        found.append(left * BINOMIAL.mean(predict(model, everyone), np))
        data, left = data.take(data.t != heap), left - found[-1]
    return np.array(found)
