"""The covariate that stands for a category with many levels: each level's effect on the dose.

It enters the GPS and the outcome surface as any covariate does, so the dose's effect may differ
with it (Arkhangelsky and Imbens 2024, Review of Economic Studies). It comes from a fixed-effects
regression of the dose's normal score, in which no level is shrunk. `within_levels` then removes
whatever confounding by the levels it leaves.

That regression counts each sampled person once. Sampling weights and person-time can depend on a
row's outcome, which must stay out of its covariates.
"""

from dataclasses import replace

import numpy as np

from jaxgps._data.margins import with_covariates
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing
from jaxgps._nuisance.training import standardized_covariates
from jaxgps._numerics.level_effects import LevelEffects
from jaxgps._numerics.splines import NormalScores
from jaxgps._runtime.process import one_blas_thread

_NO_VARIATION = 1e-9  # of a dose's variance, left within the levels
_LEAST_SIGNAL = 1e-3  # the variance of the levels' effects, over that of the doses within them


def _usual_dose(levels: LevelEffects, of_levels: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Predict the levels' effect on each row's dose from the other rows, as a random effect."""
    people, prediction = levels.weights, np.zeros(len(residual))
    effects = levels.by_category(levels.solve(levels.totals(of_levels[None]))[:, 0])
    noise = people @ residual**2 / (people.sum() - max(map(len, effects)))
    for codes, by_level in zip(levels.codes, effects, strict=True):
        effect, size = by_level[codes] - by_level[codes].mean(), np.bincount(codes, people)[codes]
        signal = max(np.mean(effect**2 - noise / size), _LEAST_SIGNAL * noise)
        prediction += ((size - 1) * effect - residual) / (size - 1 + noise / signal)
    return prediction


@one_blas_thread()
def with_level_doses(study: Study) -> Study:
    """Return the study with a covariate for the levels' effect on each exposure."""
    if (categories := study.many_levels) is None:
        return study
    levels = LevelEffects(categories.codes, study.copies)
    covariates, effects, usual_doses = standardized_covariates(study), {}, {}
    for exposure in study.exposures:
        dose = study.values_of(exposure)
        normal_score = NormalScores.of(np.sort(dose))(dose)[None]
        if np.var(normal_score - levels.fitted(normal_score)) < _NO_VARIATION:
            names = listing(categories.names)
            raise InputError(
                f"The exposure {exposure!r} does not vary within the levels of {names}, so its "
                f"effect cannot be told from theirs. Take {names} out of the exposure formula and "
                "pass it as cluster=, and adjust for what you know of each level."
            )
        left = levels.without_covariates(normal_score, covariates)
        (of_levels,) = levels.fitted(left)
        effects[f"{categories.label}[effect on {exposure}]"] = of_levels
        usual_doses[exposure] = _usual_dose(levels, of_levels, left[0] - of_levels)
    categories = replace(categories, effects=tuple(effects), usual_doses=usual_doses)
    return replace(with_covariates(study, effects), many_levels=categories)
