"""Whether the rows with an outcome can stand for those without."""

import numpy as np

from jaxgps._diagnostics.weights import effective_size
from jaxgps._methods.method import Analysis
from jaxgps._outcomes.families import BINOMIAL

_SLIGHT_CHANCE = 0.03
_MANY = 0.005  # of the population


def chances(analysis: Analysis) -> np.ndarray:
    """Each row's, of having an outcome."""
    study = analysis.study
    return BINOMIAL.mean(study.rows.f[: study.n] @ analysis.theta["dropout"], np)


def cautions(analysis: Analysis) -> list[str]:
    study = analysis.study
    if study.rows.followed is None:
        return []
    chance, c = chances(analysis), study.c[: study.n]
    if (share := c @ (chance < _SLIGHT_CHANCE) / c.sum()) < _MANY:
        return []
    size = effective_size((c / chance)[study.with_outcome])
    return [
        f"{share:.1%} of the rows had under a {_SLIGHT_CHANCE:.0%} chance of having "
        f"{study.outcome!r}, so hardly any row with an outcome stands for them (effective sample "
        f"size {size:,.0f} of {study.outcomes:,}). Leave them out with subset=, or impute."
    ]
