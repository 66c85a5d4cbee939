"""Precision weights for the outcome surface, which spare it needless noise.

The surface solves Σ c·h(t, z)·D·(y − μ) = 0, where c is the sampling weight. Any function h of the
dose and the covariates leaves that unbiased, and the best is the inverse of the population's mean
of c times the squared Pearson residual (Magee 1998, JRSS B 60:115). We take it in two factors: one
for the sampling weights, and one for an outcome whose variance departs from its family's.
"""

from typing import NamedTuple

import numpy as np

from jaxgps._nuisance.exposure import Exposure
from jaxgps._nuisance.penalized import features
from jaxgps._nuisance.penalized.additive import log_squares, log_variance_model, predict
from jaxgps._nuisance.penalized.case_sampling import CaseSampling
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.features import ONE, Feature
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model, is_yes_or_no, working_weights
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._numerics.irls import slopes, working_residual
from jaxgps._outcomes.glm.families import GAUSSIAN, Family

_DISPERSED = 1.5  # A dispersion within this factor of one leaves the family's variance be.
_HETEROSCEDASTIC = 0.2  # the SD of the fitted log variances from which they are used
_LOG_PRECISION_LIMIT = 1.5  # how far one may lie from their mean
_EVEN = 0.05  # the SD of log weights, or of their trend, under which there is nothing to gain
_SCHEDULE = (6,)  # of REML, for the model of the sampling weights


class Precision(NamedTuple):
    weights: np.ndarray  # h, for every row
    feature: Feature | None  # how the noise that it undoes follows the covariates, if it does
    cases: CaseSampling | None = None  # the part of h that follows the fitted risk


def _cases(family: Family, data: TrainingRows) -> np.ndarray | None:
    """Mark the rows that had the event, if the outcome is one that could have guided sampling."""
    if data.person_time is not None:
        events = np.round(data.y * data.person_time, 6)
        return events if np.isin(events, (0, 1)).all() else None
    return 1.0 * (data.y > 0.5) if family.is_probability and not family.linear else None


def _model_of_log_weights(selection: Selection, cases: np.ndarray) -> PenalizedFit:
    """Regress the log sampling weights on the dose, the covariates and being a case.

    Being a case is one more column of the dose's basis, and comes last.
    """
    data, dose, dictionary = selection.subsample, selection.dose, selection.dictionary
    lines = features.lines(range(len(data.x)))
    curved = [spline.first(3) for splines in dictionary.splines.values() for spline in splines]
    terms = [
        Term(dose.one, ONE, "fixed"),
        *(Term(functions, ONE) for functions in (*dose.lines, *dose.splines)),
        *(Term(dose.one, feature) for feature in (lines, *curved)),
    ]
    terms = [term._replace(dose=np.pad(term.dose, [(0, 0), (0, 1)])) for term in terms]
    basis = np.vstack([selection.subsample_basis.x, cases])
    if cases.any():
        is_case = np.eye(len(basis))[-1:]
        terms = [terms[0], Term(is_case, ONE), *terms[1:], Term(is_case, lines)]
    weights = data.sampling_weights
    rows = TrainingRows(data.x, data.t, np.log(weights / weights.mean()), np.ones(data.n))
    design = Design(terms, data.x, basis, dictionary.cache)
    return fit_model(design, GAUSSIAN, rows, np.sqrt(weights / weights.mean()), _SCHEDULE)


def against_sampling_weights(family: Family, selection: Selection) -> Precision | None:
    """Return the precision weights that undo as much of the sampling weights as is ignorable.

    Weights that follow only the dose and the covariates cancel (Pfeffermann and Sverchkov 1999,
    Sankhyā B 61:166). In a case-control study, what remains is the score of the sample's own
    logistic likelihood.
    """
    data, subsample, basis = selection.data, selection.subsample, selection.basis.x
    if not selection.settings.precision_weights or np.log(data.sampling_weights).std() < _EVEN:
        return None
    is_case = _cases(family, data)
    model = _model_of_log_weights(
        selection, np.zeros(subsample.n) if is_case is None else is_case[selection.rows]
    )
    lightest, heaviest = model.predictor.min(), model.predictor.max()

    def weight_if(case: float) -> np.ndarray:
        logs = model.predict(data.x, np.vstack([basis, np.full(data.n, case)]))
        return np.exp(logs.clip(lightest, heaviest))

    weights, cases = 1 / weight_if(0), None
    typical = weights
    if is_case is not None:
        time = data.person_time
        mean_time = 1.0 if time is None else 1 / (data.shares @ (1 / time))
        weights = 1 / weight_if(1)
        cases = CaseSampling(weights / typical, is_case > 0, time, mean_time)
        typical = weights * cases.precision(family, family.link(data.shares @ data.y, np))

    at_mean_dose = np.append(selection.subsample_basis.x @ subsample.shares, 0)[:, None]

    def log_weight(variables: np.ndarray) -> np.ndarray:
        doses = np.broadcast_to(at_mean_dose, (len(at_mean_dose), variables.shape[1]))
        return model.predict(variables, doses).clip(lightest, heaviest)

    trend = log_weight(subsample.x)
    centre, spread = subsample.shares @ trend, trend.std()
    feature = Feature(
        lambda variables: (log_weight(variables)[None] - centre) / spread,
        1,
        tuple(range(len(data.x))),
    )
    return Precision(weights / (data.shares @ typical), feature if spread > _EVEN else None, cases)


def against_variance(family: Family, model: PenalizedFit, exposure: Exposure) -> Precision | None:
    """Return precision weights if the variance that the family leaves varies enough to matter.

    It may depend on the covariates and on the dose's normal score. A row's own outcome stays out
    of it, even by way of a fitted mean, or a skewed outcome's mean would come out too low. So does
    its person-time, which the outcome may have cut short. The feature is that variance at the
    middle dose.
    """
    selection, data = exposure.selection, exposure.selection.subsample
    if not selection.settings.precision_weights or is_yes_or_no(family, data.y):
        return None
    left = model.left_out(working_residual(family, data.y, model.predictor))
    information = working_weights(family, slopes(family, model.predictor))
    if data.person_time is not None:
        information = information * data.person_time
    pearson = left * np.sqrt(information)
    dispersion = np.average(pearson**2, weights=data.sampling_weights * information)
    if not family.linear and 1 / _DISPERSED < dispersion < _DISPERSED:
        return None
    margins = [selection.dictionary.margin(j, 1) for j in selection.dictionary.leading]
    u, squares = exposure.scores(selection.data.t), log_squares(pearson)
    variance = log_variance_model(margins, data, u[selection.rows], pearson)
    if variance.predictor.std() < _HETEROSCEDASTIC:
        return None
    logs = np.empty(len(u))
    if selection.subsampled:
        logs = predict(variance, np.vstack([selection.data.x, u]))
    if selection.data.counts is None:  # of a row that counts for many, one person is nothing
        logs[selection.rows] = squares - variance.left_out(squares - variance.predictor)
    p = len(data.x)

    def relative(each: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(each - logs.mean(), -_LOG_PRECISION_LIMIT, _LOG_PRECISION_LIMIT))

    def of_covariates(x: np.ndarray) -> np.ndarray:
        return relative(predict(variance, np.vstack([x[:p], 0 * x[p]])))[None]

    return Precision(1 / relative(logs), Feature(of_covariates, 1, tuple(range(p))))
