"""A study as the penalized regressions take it."""

from typing import cast

import numpy as np

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.study import Study
from jaxgps._nuisance.penalized.dose import DoseBasis
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.splines import cardinal_splines, dose_knots


def training_rows(study: Study, rows: slice | np.ndarray = slice(None)) -> TrainingRows:
    """Return these rows of a study whose outcome is one number."""
    y, c, sampling = study.rows.y[rows], study.learning_weights(rows), study.sampling
    person_time = None if study.rows.offset is None else np.exp(study.rows.offset[rows])
    if person_time is not None:
        y, c = y / person_time, c * person_time / (c @ person_time) * len(c)
    return TrainingRows(
        standardized_covariates(study, rows),
        study.dose[rows],
        y,
        c,
        cluster=None if sampling.cluster is None else sampling.cluster[rows],
        points=None if study.points is None else study.points[rows],
        person_time=person_time,
        replicates=None if sampling.replicates is None else sampling.replicates[rows].T,
        scales=sampling.scales,
    )


def standardized_covariates(study: Study, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
    """Covariates × rows."""
    covariates = study.covariates
    x = (covariates.inverse_rotation / covariates.spreads).T @ study.rows.z[rows, 1:].T
    return np.round(x, 6, out=x)  # which gives back the ties that whitening blurred


def raw_table(study: Study) -> np.ndarray:
    """Rows × (the dose, then the covariates' columns), in the user's units."""
    raw = study.covariates.undo(study.rows.z)[:, 1:]
    unit = 10.0 ** np.ceil(9 - np.log10(raw.std(0)))
    return np.column_stack([study.dose, np.round(raw * unit) / unit])


def _unit_terms(study: Study) -> np.ndarray:
    """The formula's terms, centred and scaled, × the white columns."""
    terms = np.eye(len(study.curve.labels))
    terms[1:, 1:] = study.curve.inverse_rotation.T
    return terms / np.linalg.norm(terms, axis=1, keepdims=True)


def spline_direction(study: Study) -> np.ndarray:
    """What takes the white columns to the standardized argument of s()."""
    line = cast(CurveBasis, study.basis).linear_term
    return _unit_terms(study)[study.curve.labels.index(str(line))]


def smooth_basis(study: Study, predictor: int = 0) -> DoseBasis:
    """The basis of a formula with s(), for one of the outcome's predictors."""
    x, k, local = study.rows.x[study.with_outcome].T, len(study.curve.labels), study.local
    free = _unit_terms(study)[[v not in study.basis.penalized_terms for v in study.curve.labels]]
    fixed = np.linalg.qr(free.T)[0].T @ np.eye(k, len(x))
    own = () if local is None else tuple(local.functions[local.owners == predictor, None])
    variable = np.round(spline_direction(study) @ x[:k], 9)
    return DoseBasis(x, fixed, variable, smooth_columns=k, local=own)


def widened_basis(x: np.ndarray, t: np.ndarray, knots: int | None = None) -> DoseBasis:
    """The span of ordinary terms, which are columns × rows, and of a spline of the dose."""
    spline, centre, spread = cardinal_splines(dose_knots(t, knots)), t.mean(), t.std()

    def candidates(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.vstack([x, (t - centre) / spread, spline(t)])

    columns = candidates(x, t)
    gram, mixing = columns @ columns.T / len(t), np.eye(1, len(columns))
    units = np.diag(np.maximum(np.diagonal(gram), 1e-300) ** -0.5)
    for more in np.split(units, [1, len(x), len(x) + 1])[1:]:
        more, free = more - more @ gram @ mixing.T @ mixing, len(mixing)
        sizes, axes = np.linalg.eigh(more @ gram @ more.T)
        kept = sizes > 1e-8
        mixing = np.vstack([mixing, (axes[:, kept] / np.sqrt(sizes[kept])).T @ more])
    return DoseBasis(
        mixing @ columns, np.eye(free, len(mixing)), t, lambda x, t: mixing @ candidates(x, t)
    )
