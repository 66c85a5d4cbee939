"""Quick flexible models of a study's exposure and outcome.

They are the flexible method's, with fewer terms. The check for bias, the support and the models of
censoring rest on them, whatever the fit's own method.
"""

import functools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jaxgps._data.study import Study
from jaxgps._nuisance.conditional import standardize_given
from jaxgps._nuisance.exposure import Exposure
from jaxgps._nuisance.joint import basis_of_surface, model_exposures
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.rows import TrainingRows, with_outliers
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.standardization import Over, curve_at
from jaxgps._nuisance.surface import Surface, fit_surface
from jaxgps._nuisance.training import standardized_covariates, training_rows
from jaxgps._numerics.arrays import fingerprints
from jaxgps._outcomes.glm.families import Family
from jaxgps._runtime.passes import blocks, over_blocks

# Judgements, which keep the models far quicker than the flexible method's own.
_MOST_ROWS, _KNOTS = 10_000, 7
_MOST_ROWS_FOR_AN_ESTIMATE = 40_000  # where a model enters the estimate, not only a warning


@dataclass(frozen=True)
class WorkingModels:
    """Each model is learned when it is first needed, on a bounded number of rows."""

    source: Study
    dosed_only: bool = False  # whether to leave out the rows with no dose
    most_rows: int | None = None

    @functools.cached_property
    def study(self) -> Study:
        """With an outcome of one number."""
        return self.source.outcome.proxy(self.source)

    @property
    def family(self) -> Family:
        return cast(Family, self.study.model)

    @functools.cached_property
    def _eligible(self) -> np.ndarray | slice:
        study = self.study
        if not self.dosed_only:
            return study.with_outcome
        return np.arange(study.n)[study.with_outcome][study.dose[study.with_outcome] > 0]

    @functools.cached_property
    def _by_content(self) -> np.ndarray:
        """Even steps along this order pick the same rows however they came, and take each group of
        equal rows in proportion."""
        rows = self.study.rows
        return np.argsort(fingerprints(rows.z) + (rows.x[:, 1] + rows.y / rows.y.std()))

    def spread_out(self, count: int, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A systematic sample of so many rows."""
        marked = np.zeros(self.study.n, bool)
        marked[among] = True
        order = self._by_content[marked[self._by_content]]
        return order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]

    @functools.cached_property
    def rows(self) -> np.ndarray | slice:
        most, eligible = self.most_rows or _MOST_ROWS, self._eligible
        if (count := len(self.study.dose[eligible])) <= most:
            return eligible
        rows = with_outliers(self.study.rows.z.T, self.spread_out(most, eligible))
        rows = rows if isinstance(eligible, slice) else rows[np.isin(rows, eligible)]
        return rows if len(rows) < count else eligible

    @functools.cached_property
    def selection(self) -> Selection:
        basis = basis_of_surface(self.study, self.rows, knots=_KNOTS)
        return Selection(training_rows(self.study, self.rows), basis, quick=True)

    @property
    def data(self) -> TrainingRows:
        return self.selection.data

    @functools.cached_property
    def learnable(self) -> bool:
        """Whether there is enough in the rows for the models to mean anything."""
        rows = self.study.rows
        enough = len(rows.t[self._eligible]) >= 20 + 2 * (rows.z.shape[1] + rows.x.shape[1])
        return enough and all(np.ptp(values[self.rows]) > 0 for values in (rows.t, rows.y))

    @functools.cached_property
    def exposure(self) -> Exposure:
        return model_exposures(self.selection)

    @functools.cached_property
    def surface(self) -> Surface:
        return fit_surface(self.family, self.exposure)

    def curve(self, coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of the surface with these coefficients, at the doses of these rows of `data`."""
        surface, basis, data = self.surface, self.selection.basis, self.data
        if not basis.modifier:
            return curve_at(surface, coefficients, rows)
        surface = replace(surface, model=replace(surface.model, coefficients=coefficients))
        everyone = Population(data.shares, slice(None), None)
        over = Over(everyone, self.exposure.variables, data.points, data.cluster)
        average = standardize_given(surface, over, basis)
        return self.family.mean(average.coefficients @ basis.x[:, rows], np)

    def score(self) -> np.ndarray:
        """Each row's predicted dose, on a scale that keeps only its order."""
        whole = self.data.n == self.study.n
        return (
            self.exposure.score
            if whole
            else self.exposure.score_of(standardized_covariates(self.study))
        )

    def predictors(self, coefficients: np.ndarray, some: np.ndarray | None = None) -> np.ndarray:
        """The surface's linear predictor for some or all rows of the study; for a rate, its log."""
        study, design = self.study, self.surface.model.design
        if self.data.n == study.n and some is None:
            return design.times(coefficients)
        found = np.empty(
            (*coefficients.shape[:-1], count := study.n if some is None else len(some))
        )

        def fill(block: slice) -> None:
            x = standardized_covariates(study, rows := block if some is None else some[block])
            variables = self.exposure.variables_of(x)
            basis = self.selection.basis.at(study.rows.x[rows].T, study.doses[rows])
            found[..., block] = Design(design.terms, variables, basis).predict(coefficients)

        over_blocks(fill, blocks(count))
        return found


def learned_predictors(study: Study) -> np.ndarray | None:
    """An outcome's `Learn`."""
    models = WorkingModels(study, most_rows=_MOST_ROWS_FOR_AN_ESTIMATE)
    if not models.learnable:
        return None
    return models.predictors(models.surface.model.coefficients)[study.with_outcome]
