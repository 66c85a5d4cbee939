"""Cross-fitting a user's scikit-learn estimators in place of the built-in models.

Each row is predicted by a model that was trained on the other folds, as in double machine learning
(Chernozhukov and others 2018, Econometrics Journal 21:C1).
"""

import inspect
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxgps._errors import EstimationError, InputError
from jaxgps._inference.sampling import unit_totals
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.standardization import Average, DoseGrid, PersonTime
from jaxgps._nuisance.surface import Surface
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
    table: np.ndarray  # rows × (the dose, then the covariates), in the user's units
    shift: float  # what has been taken off `data.y`

    def doses(self, learner: Any) -> np.ndarray:
        """Each row's predicted dose."""
        data, table, found = self.data, self.table, np.empty(self.data.n)
        for out in _folds(data):
            model = _trained(learner, table[~out, 1:], table[~out, 0], data.c[~out], "exposure")
            found[out] = _predicted(model, table[out, 1:])
        return found

    def means(
        self, learner: Any, doses: Collection[np.ndarray | float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean at each of the `doses` (one for all, or one each), and its residual."""
        family, data, table, shift = self
        time, means = np.exp(data.offset), np.empty((1 + len(doses), data.n))
        for out in _folds(data):
            rates, weights = (data.y / time + shift)[~out], (data.c * time)[~out]
            model, rows = _trained(learner, table[~out], rates, weights, "outcome"), table[out]
            for mean, dose in zip(means, [table[:, 0], *doses], strict=True):
                rows[:, 0] = np.broadcast_to(dose, data.n)[out]
                mean[out] = np.clip(_predicted(model, rows), *family.bounds) - shift
        return means[1:], data.y - means[0] * time

    def standardize(
        self, learner: Any, basis: np.ndarray, times: Surface | None
    ) -> tuple[Average, np.ndarray]:
        """The average curve in the basis, and each row's residual."""
        grid = DoseGrid.of(self.data, basis)
        curves, residual = self.means(learner, self.table[grid.rows, 0])
        time = PersonTime(times, grid.rows)
        relative = time.relative(slice(None))
        means = (curves * relative) @ self.data.shares
        coefficients, gain = project(self.family, basis[:, grid.rows], means, grid.weights)
        curves -= means[:, None]
        by_row = coefficients[:, None] + gain @ (curves * relative)
        by_row += time.influence(gain, lambda rows: curves[:, rows])
        return Average(by_row, coefficients, np.zeros((len(basis), 0))), residual
