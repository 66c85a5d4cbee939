"""A study as the penalized regressions take it."""

import numpy as np

from jaxgps._data.study import Study
from jaxgps._nuisance.penalized.dose import DoseBasis
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.splines import cardinal_splines, dose_knots


def training_rows(study: Study, rows: slice | np.ndarray = slice(None)) -> TrainingRows:
    """Of a study whose outcome is one number."""
    t, offset, cluster = study.dose[rows], study.rows.offset, study.sampling.cluster
    return TrainingRows(
        standardized_covariates(study, rows),
        t,
        study.rows.y[rows],
        study.learning_weights(rows),
        np.zeros(len(t)) if offset is None else offset[rows],
        None if cluster is None else cluster[rows],
    )


def standardized_covariates(study: Study, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
    """Covariates × rows."""
    covariates = study.covariates
    x = (covariates.inverse_rotation / covariates.spreads).T @ study.rows.z[rows, 1:].T
    return np.round(x, 6, out=x)  # which gives back the ties that whitening blurred


def raw_table(study: Study) -> np.ndarray:
    """The rows with an outcome × (the dose, then the covariates' columns), in the user's units."""
    raw = study.covariates.undo(study.rows.z)[:, 1:]
    unit = 10.0 ** np.ceil(9 - np.log10(raw.std(0)))
    return np.column_stack([study.dose, np.round(raw * unit) / unit])[study.with_outcome]


def smooth_basis(study: Study) -> DoseBasis:
    """The basis of a formula with s()."""
    names, x = study.curve.names, study.rows.x[study.with_outcome].T
    terms = np.eye(len(names) + 1)
    terms[1:, 1:] = study.curve.inverse_rotation.T
    terms /= np.linalg.norm(terms, axis=1, keepdims=True)
    free = terms[[True, *(name not in study.basis.penalized_terms for name in names)]]
    variable = np.round(terms[1 + names.index(str(study.basis.linear_term))] @ x, 9)
    return DoseBasis(x, np.linalg.qr(free.T)[0].T, variable)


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
