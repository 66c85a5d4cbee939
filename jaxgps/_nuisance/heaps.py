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
