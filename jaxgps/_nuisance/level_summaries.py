"""The covariates that stand for a category with many levels.

A regression that has the level means of all its columns gives the slopes of one with an effect for
each level (Mundlak 1978, Econometrica 46:69). So the outcome surface is given the level means of
its main terms in the dose. No level is shrunk, and doses are compared within levels.

One summary, the level's effect on the dose, is an ordinary covariate, as in Arkhangelsky and Imbens
(2024, Review of Economic Studies 91:2545). It enters the GPS, and may modify the dose's effect. The
others are lines only: a product of one with the dose would compare levels again.

Means are over the sampled people, without weights. Sampling weights and person-time can depend on a
row's outcome, which must stay out of its covariates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxgps._data.margins import with_covariates
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing
from jaxgps._nuisance.exposure import model_exposure
from jaxgps._nuisance.penalized.rows import TrainingRows, with_outliers
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.training import standardized_covariates, widened_basis
from jaxgps._numerics.heaps import find_heaps
from jaxgps._numerics.level_effects import LevelEffects
from jaxgps._numerics.splines import NormalScores, demmler_reinsch, dose_knots
from jaxgps._runtime.process import one_blas_thread

_KNOTS = 9  # enough to find a spline's smoothest columns
_DOSE_BENDS, _SCORE_BENDS = 3, 2  # of those columns, as in the surface's products of the two
_PILOT_ROWS = 16_000  # on which the covariates' effect on the dose is learned
_NO_VARIATION = 1e-9  # of a dose's variance, left within the levels
_LEAST_SIGNAL = 1e-3  # the variance of the levels' effects, over that of the doses within them


def _standardized(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(-1, keepdims=True)
    return centred / (centred.std(-1, keepdims=True) + 1e-300)


def _bends(values: np.ndarray, count: int) -> np.ndarray:
    """Return the smoothest columns that a spline adds to a line, as columns × rows."""
    if len(knots := dose_knots(values, _KNOTS)) < 3:
        return np.empty((0, len(values)))
    return _standardized(demmler_reinsch(values, knots).first(count)(values))


class _DoseModel(NamedTuple):
    """A dose's normal score, as the sum of the covariates' effect, the levels' and a residual."""

    dose: np.ndarray
    normal_score: np.ndarray
    covariates: np.ndarray  # the columns through which the covariates act, × rows
    of_levels: np.ndarray
    residual: np.ndarray

    @classmethod
    def of(cls, dose: np.ndarray, covariates: np.ndarray, levels: LevelEffects) -> "_DoseModel":
        normal_score = NormalScores.of(np.sort(dose))(dose)
        left = levels.without_covariates(normal_score[None], covariates)
        of_levels = levels.fitted(left)[0]
        return cls(dose, normal_score, covariates, of_levels, left[0] - of_levels)

    def with_curved_covariates(self, levels: LevelEffects) -> "_DoseModel":
        """Refit with the curves and products of the covariates that a quick exposure model finds."""
        if not len(self.covariates):
            return self
        x = np.vstack([self.covariates, _standardized(self.of_levels)])
        data = TrainingRows(x, self.dose, np.zeros(len(self.dose)), levels.weights)
        data = data.take(with_outliers(x, data.spread_out(_PILOT_ROWS)))
        data = data._replace(c=data.c / data.c.mean())
        basis = widened_basis(np.ones((1, data.n)), data.t, _KNOTS)
        pilot = model_exposure(Selection(data, basis, quick=True))
        x[-1] = 0  # as if every row were in an average level
        effect = _standardized(pilot.score_of(x))
        columns = np.vstack([self.covariates, effect, _bends(effect, _SCORE_BENDS)])
        return self.of(self.dose, columns, levels)

    def surface_columns(self) -> np.ndarray:
        """Return the surface's main terms in this dose and its score, as columns × rows."""
        score = _standardized(self.normal_score - self.residual)
        margin = np.vstack(
            [_standardized(self.dose), self.normal_score, _bends(self.dose, _DOSE_BENDS)]
        )
        heaps = self.dose == find_heaps(self.dose)[:, None]
        curved = _bends(score, _SCORE_BENDS)
        return np.vstack([margin, heaps, margin * score, curved, curved * self.normal_score])

    def usual_dose(self, levels: LevelEffects) -> np.ndarray:
        """Predict the levels' effect on each row from the other rows, as a random effect."""
        people, prediction = levels.weights, np.zeros(len(self.dose))
        effects = levels.by_category(self.of_levels[None])
        spare = people.sum() - max(effect.size for effect in effects)
        noise = people @ self.residual**2 / spare
        for codes, (by_level,) in zip(levels.codes, effects, strict=True):
            effect, size = by_level[codes] - by_level[codes].mean(), np.bincount(codes, people)[codes]
            signal = max(np.mean(effect**2 - noise / size), _LEAST_SIGNAL * noise)
            prediction += ((size - 1) * effect - self.residual) / (size - 1 + noise / signal)
        return prediction


def _require_variation(study: Study, exposure: str, levels: LevelEffects) -> None:
    dose = _standardized(study.values_of(exposure))
    if np.var(dose - levels.fitted(dose[None])[0]) < _NO_VARIATION:
        assert study.many_levels is not None
        names = listing(study.many_levels.names)
        raise InputError(
            f"The exposure {exposure!r} does not vary within the levels of {names}, so its effect "
            f"cannot be told from theirs. Take {names} out of the exposure formula and pass it as "
            "cluster=, and adjust for what you know of each level."
        )


@one_blas_thread()
def with_summaries(study: Study) -> Study:
    """Return the study with covariates that stand for its categories with many levels."""
    if (categories := study.many_levels) is None:
        return study
    levels, covariates = LevelEffects(categories.codes, study.copies), standardized_covariates(study)
    label, columns = " and ".join(categories.names), [covariates]
    effects, usual_doses, terms = {}, {}, [study.rows.x[:, 1:].T]
    for exposure in study.exposures:
        _require_variation(study, exposure, levels)
        model = _DoseModel.of(study.values_of(exposure), covariates, levels)
        model = model.with_curved_covariates(levels)
        effects[f"{label}[effect on {exposure}]"] = model.of_levels
        usual_doses[exposure] = model.usual_dose(levels)
        terms.append(model.surface_columns())
        columns.append(model.covariates[len(covariates) :])
    # By Frisch, Waugh and Lovell's theorem, this spares the covariates level means of their own.
    means = levels.fitted(levels.without_covariates(np.vstack(terms), np.vstack(columns)))
    del terms, columns  # their memory is needed
    lines = {f"{label}[mean of term {j}]": mean for j, mean in enumerate(means, 1)}
    summarized = replace(
        categories, effects=tuple(effects), lines_only=tuple(lines), usual_doses=usual_doses
    )
    return replace(with_covariates(study, effects | lines), many_levels=summarized)
