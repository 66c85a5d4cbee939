"""How uneven a method's weights are, and what to say about it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxgps._data.study import Study
from jaxgps._numerics.weighted import effective_size
from jaxgps._stack.estimator import Adjustment

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis


HEAVY_TAIL = 0.5  # the Pareto shape from which the variance is infinite
_FEW_EFFECTIVE_ROWS = 10  # for each coefficient


def tail_shape(log_weights: np.ndarray) -> float:
    """Hill's (1975) estimate from the largest min(n/5, 3√n) weights, as in Pareto smoothing."""
    n = len(log_weights)
    count = max(int(min(n / 5, 3 * np.sqrt(n))), 1)
    top = np.partition(log_weights, n - count - 1)[n - count - 1 :]
    return float(top[1:].mean() - top[0])


def weights_tail_shape(adjustment: Adjustment[np.ndarray]) -> float:
    assert adjustment.weights is not None
    if adjustment.log_untrimmed is not None:
        return tail_shape(adjustment.log_untrimmed)
    return tail_shape(np.log(adjustment.weights[adjustment.weights > 1e-300]))


def uneven_weights(analysis: Analysis, heaviest_tail: float, advice: str) -> list[str]:
    study = analysis.study
    size = study.effective_size(np.asarray(analysis.adjustment.weights))
    shape = weights_tail_shape(analysis.adjustment)
    people = study.people(study.with_outcome)
    enough = min(_FEW_EFFECTIVE_ROWS * len(study.curve.labels), people / 2)
    if shape <= heaviest_tail and size >= enough:
        return []
    return [
        f"The weights are too uneven for these intervals to be trusted (Pareto tail shape "
        f"{shape:.2f}, effective sample size {size:,.0f} of {people:,}). {advice}"
    ]


def one_row_dominates(study: Study, adjustment: Adjustment[np.ndarray]) -> str | None:
    weights = np.nan_to_num(np.asarray(adjustment.weights), nan=np.inf)
    if not effective_size(weights) < len(study.curve.labels) + 1:
        return None
    return (
        f"Nearly all the weight falls on row {study.index[[weights.argmax()]].tolist()[0]!r}, "
        f"whose {study.exposure!r} is almost impossible given its covariates. Check that row, or "
        "use method='flexible'."
    )
