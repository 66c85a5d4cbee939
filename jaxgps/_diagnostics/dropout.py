"""Whether the rows with an outcome can stand for those without."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxgps._numerics.links import LOGIT

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

# A fit warns if this share of the population had under this chance. Both are judgements.
_MANY, _SLIGHT_CHANCE = 0.005, 0.03


def chances(analysis: Analysis) -> np.ndarray:
    """Each row's, of having an outcome."""
    study = analysis.study
    return LOGIT.mean(np.asarray(study.rows.f) @ analysis.theta["dropout"], np)


def cautions(analysis: Analysis) -> list[str]:
    study = analysis.study
    if study.rows.followed is None:
        return []
    chance, c = chances(analysis), study.c
    if (share := c @ (chance < _SLIGHT_CHANCE) / c.sum()) < _MANY:
        return []
    size, people = study.effective_size(1 / chance), study.people(study.with_outcome)
    return [
        f"{share:.1%} of the rows had under a {_SLIGHT_CHANCE:.0%} chance of having "
        f"{study.outcome.name!r}, so hardly any row with an outcome stands for them (effective "
        f"sample size {size:,.0f} of {people:,}). Leave them out with subset=, or impute."
    ]


def weights(analysis: Analysis) -> np.ndarray | None:
    followed = analysis.study.rows.followed
    return None if followed is None else followed / chances(analysis)
