"""Cross-fitting a user's scikit-learn estimators in place of the built-in models.

Each row is predicted by a model that was trained on the other folds, as in double machine learning
(Chernozhukov and others 2018, Econometrics Journal 21:C1).
"""

import inspect
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxgps._errors import EstimationError, InputError
from jaxgps._inference.sampling import unit_totals
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.standardization import Average, DoseGrid
from jaxgps._numerics.irls import project
from jaxgps._outcomes.glm.families import Family

FOLDS = 5  # as is customary
# The share of a cluster's indicator that the covariates explain if it is one of three at a level.
_NAMED = 0.3


def _folds(data: TrainingRows) -> list[np.ndarray]:
    """Each fold's rows. They are dealt out in order of the dose, but clusters stay whole.

    A cluster that the covariates all but name is dealt out too, since a learner that never saw it
    could not adjust for it.
    """
    place = np.argsort(data.spread_out(data.n))
    if (cluster := data.cluster) is not None:
        design = np.vstack([np.ones(data.n), data.x])
        totals, sizes = unit_totals(design.T, cluster), np.bincount(cluster)
        explained = (totals @ np.linalg.pinv(design @ design.T, hermitian=True) * totals).sum(1)
        named = explained > _NAMED * sizes
        within = np.argsort(np.lexsort([place, cluster]))
        first = np.full(len(sizes), data.n)
        np.minimum.at(first, cluster, place)
        whole = np.argsort(np.argsort(first))[cluster]  # by their least dose, whatever their names
        place = np.where(named[cluster], within, whole)
    return [place % FOLDS == fold for fold in np.unique(place % FOLDS)]


def _weight_arguments(model: Any, prefix: str = "") -> list[str]:
    """The names by which `fit` passes weights to the last step, through searches and pipelines."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return _weight_arguments(last, f"{prefix}{name}__")
    if has_fit_parameter(model, "sample_weight"):
        return [f"{prefix}sample_weight"]
    inner = getattr(model, "estimator", getattr(model, "regressor", None))
    passes_on = inspect.getfullargspec(inspect.unwrap(model.fit)).varkw is not None
    return _weight_arguments(inner, prefix) if passes_on and inner is not None else []


def _trained(learner: Any, x: np.ndarray, y: np.ndarray, weights: np.ndarray, role: str) -> Any:
    """A fresh copy, seeded if it was not, so that the user's own is left as it was."""
    from sklearn import config_context
    from sklearn.base import clone

    model = clone(learner)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    model.set_params(**dict.fromkeys(unseeded, 0))
    options = {}
    if np.ptp(weights) > 0 and not (options := dict.fromkeys(_weight_arguments(model), weights)):
        last = model.steps[-1][1] if hasattr(model, "steps") else model
        raise InputError(
            f"The {role} learner {type(last).__name__} takes no sample_weight, which sampling "
            "weights and offsets need. Choose one that does, or leave learners out."
        )
    try:
        # With routing on, every step would have to ask for the weights by name.
        with config_context(enable_metadata_routing=False):
            return model.fit(x, y, **options)
    except ValueError as error:
        raise EstimationError(
            f"The {role} learner {type(model).__name__} could not be fitted: {error} Only a yes or "
            "no outcome can take a classifier; anything else needs a regressor."
        ) from error


def _predicted(model: Any, x: np.ndarray) -> np.ndarray:
    if hasattr(model, "classes_"):
        if not hasattr(model, "predict_proba"):
            raise InputError(
                f"{type(model).__name__} gives no probabilities. Choose one that does."
            )
        found = model.predict_proba(x) @ model.classes_
    else:
        found = np.ravel(model.predict(x))
    if not np.isfinite(found).all():
        raise EstimationError(f"{type(model).__name__} predicts NaN or infinity. Choose another.")
    return found


class CrossFitting(NamedTuple):
    family: Family  # of the outcome
    data: TrainingRows  # which sets the folds and the weights
    table: np.ndarray  # all rows × (the dose, then the covariates), in the user's units
    population: Population  # which says which of those are in `data`
    shift: float  # what has been taken off `data.y`

    def _crossed(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Marks on `data` to train on, the rows of `table` to predict, and the prediction's share.

        A row without an outcome is in no fold, and gets the mean of all the models.
        """
        every, folds = np.arange(len(self.table)), _folds(self.data)
        followed = every[self.population.followed]
        others = np.setdiff1d(every, followed, assume_unique=True)
        for out in folds:
            shares = np.append(np.ones(out.sum()), np.full(len(others), 1 / len(folds)))
            yield ~out, np.append(followed[out], others), shares

    def doses(self, learner: Any) -> np.ndarray:
        """Each row's predicted dose."""
        known, found = self.table[self.population.followed], np.zeros(len(self.table))
        for used, out, shares in self._crossed():
            model = _trained(
                learner, known[used, 1:], known[used, 0], self.data.c[used], "exposure"
            )
            found[out] += shares * _predicted(model, self.table[out, 1:])
        return found

    def means(
        self, learner: Any, doses: Collection[np.ndarray | float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean at each of the `doses` (one for all, or one each), and any residual."""
        family, data, table, population, shift = self
        means = np.zeros((1 + len(doses), len(table)))
        for used, out, shares in self._crossed():
            y, weights = data.y[used] + shift, data.c[used]
            model = _trained(learner, table[population.followed][used], y, weights, "outcome")
            rows = table[out]
            for mean, dose in zip(means, [table[:, 0], *doses], strict=True):
                rows[:, 0] = np.broadcast_to(dose, len(table))[out]
                mean[out] += shares * (np.clip(_predicted(model, rows), *family.bounds) - shift)
        return means[1:], data.y - means[0, population.followed]

    def standardize(self, learner: Any, basis: np.ndarray) -> tuple[Average, np.ndarray]:
        """The average curve in the basis, and the residual of each row that has an outcome."""
        grid = DoseGrid.of(self.data, basis)
        curves, residual = self.means(learner, self.data.t[grid.rows])
        means = curves @ self.population.shares
        coefficients, gain = project(self.family, basis[:, grid.rows], means, grid.weights)
        curves -= means[:, None]
        by_row = coefficients[:, None] + gain @ curves
        return Average(by_row, coefficients, np.zeros((len(basis), 0))), residual
