"""`check_influence`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgps._checks import slips
from jaxgps._checks.audit import Audit, audit, standard_errors
from jaxgps._checks.report import Check
from jaxgps._errors import InputError, listing, number_between
from jaxgps._results.fit import Fit
from jaxgps._results.m_fit import MFit

_DIRECTIONS = 6
_STEP = 1e-4
_REFIT_TOLERANCE = 1e-4
_ROWS_LISTED = 5


def _evaluate(function: Any, theta: Any, rows: Any) -> Any:
    """A function of one row on every row. One that JAX cannot trace is run row by row."""
    with jax.enable_x64(True):
        try:
            return jax.device_get(jax.vmap(function, (None, 0))(theta, rows))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            count = len(jax.tree.leaves(rows)[0])
            each = [function(theta, jax.tree.map(lambda x, i=i: x[i], rows)) for i in range(count)]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _as_frame(candidate: Any, fit: Fit | MFit, truth: pd.DataFrame) -> pd.DataFrame:
    """Rows and columns are matched by label where the candidate has the fit's labels."""
    if isinstance(candidate, Mapping):
        candidate = pd.concat([_block(k, v, fit, truth) for k, v in candidate.items()], axis=1)
    if isinstance(candidate, pd.Series):
        candidate = candidate.to_frame()
    columns = list(truth.columns)
    if isinstance(candidate, pd.DataFrame):
        if set(candidate.columns) <= set(columns) and candidate.columns.is_unique:
            columns = list(candidate.columns)
        rows = candidate.index
        if rows.is_unique and len(rows) == len(truth) and rows.isin(truth.index).all():
            candidate = candidate.loc[truth.index]
    try:
        values = np.asarray(candidate, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The candidate must be an array of numbers or a function: {error}"
        ) from error
    if isinstance(candidate, list | tuple) and values.shape == (len(columns), len(truth)):
        values = values.T  # a list of columns
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (len(truth), len(columns)):
        raise InputError(
            f"The candidate has shape {values.shape}, but the fit has {len(truth):,} rows and the "
            f"coefficients {listing(columns)}. Give rows × coefficients, for the rows that the fit "
            "used; to check only some coefficients, give a frame or dict with their names."
        )
    return pd.DataFrame(values, truth.index, columns)


def _block(name: Any, values: Any, fit: Fit | MFit, truth: pd.DataFrame) -> pd.DataFrame:
    labels = [label for label in truth.columns if label == name or label.startswith(f"{name}[")]
    if not labels and isinstance(fit, Fit) and name == "beta":
        labels = list(truth.columns)
    if not labels or np.size(values) != len(truth) * len(labels):
        raise InputError(
            f"The candidate's {name!r} must be among {listing(truth.columns)}, with values for "
            f"each of the fit's {len(truth):,} rows."
        )
    return pd.DataFrame(np.reshape(np.asarray(values), (len(truth), -1)), truth.index, labels)


def _refit_error(facts: Audit) -> float | None:
    """Compare autodiff with central differences of the solver along random case weights."""
    if facts.refit is None:
        return None
    c, n, gaps = facts.c, len(facts.c), []
    typical = np.sqrt((facts.derivative**2).sum(0)) / n
    for direction in np.random.default_rng(0).choice([-1.0, 1.0], (_DIRECTIONS, n)):
        direction = direction - c @ direction / n  # the total weight is the sample size, and stays
        up, down = (facts.refit(c * (1 + step * direction)) for step in (_STEP, -_STEP))
        rounding = 1e-14 * np.abs(up) / _STEP
        gap = np.abs((up - down) / (2 * _STEP) - direction @ facts.derivative / n)
        gaps.append(gap / (typical + rounding / _REFIT_TOLERANCE + np.finfo(float).tiny))
    return float(np.max(gaps))


def check_influence(candidate: Any, fit: Fit | MFit, *, tolerance: float = 1e-6) -> Check:
    """Compare hand-derived influence values with autodiff's, and say where they go wrong.

    For a smooth estimator, autodiff's values are themselves confirmed by refitting with perturbed
    case weights.

    Args:
        candidate: Rows × coefficients, on the scale of `fit.influence`. A frame or dict with the
            coefficients' names may hold only some. Or a function `candidate(theta, row)` that
            gives one row's values; for a built-in fit, theta and row are as in `fit.equations()`.
        fit: The result of `fit` or `m_estimate`.
        tolerance: The largest error allowed, relative to a column's root mean square.
    """
    tolerance, facts = number_between("tolerance", tolerance, 0, 1), audit(fit)
    reference = fit.influence
    if callable(candidate):
        candidate = _evaluate(candidate, *facts.arguments())
    frame = _as_frame(candidate, fit, reference)
    chosen = reference.columns.get_indexer(frame.columns)
    labels, truth, findings = list(reference.columns), reference.to_numpy(), []
    values = truth.copy()
    values[:, chosen] = frame.to_numpy()
    undefined = ~np.isfinite(values)
    values = np.where(undefined, 0, values)

    def distance(to: np.ndarray) -> float:
        return sum(
            slips.size(values[:, j] - to[:, j]) / (slips.size(to[:, j]) or 1) for j in chosen
        )

    corrected = not np.allclose(
        facts.derivative, truth, rtol=1e-6, atol=1e-6 * np.abs(truth).max(0)
    )
    if corrected and distance(facts.derivative) < distance(truth):
        truth = facts.derivative
        findings.append("Compared with the influence values before the leverage correction.")

    scale = np.array([slips.size(column) or 1 for column in truth.T])
    errors = np.where(undefined, np.inf, np.abs(values - truth) / scale)
    wrong = [j for j in chosen if errors[:, j].max() > tolerance]
    terms = facts.terms() if wrong else {}
    se, se_candidate = (standard_errors(side, facts.cluster) for side in (truth, values))
    for j in wrong:
        if undefined[:, j].any():
            findings.append(f"{labels[j]}: NaN or infinite in {undefined[:, j].sum():,} rows.")
            continue
        slip = slips.diagnose(values, truth, j, labels, terms, tolerance)
        change = 100 * (se_candidate[j] / (se[j] or 1) - 1)
        findings.append(f"{labels[j]}: {slip}. This changes its standard error by {change:+.3g}%.")

    refit_error = _refit_error(facts)
    confirmed = refit_error is None or refit_error <= _REFIT_TOLERANCE
    if not confirmed:
        findings.append(
            "Refitting does not confirm autodiff's own values, so the equations are probably not "
            "smooth in their parameters. Trust neither until that is settled."
        )
    table = pd.DataFrame(
        {
            "error": errors.max(0),
            "rows_off": (errors > tolerance).sum(0),
            "se": se,
            "se_candidate": se_candidate,
        },
        labels,
    ).iloc[chosen]
    rows = None
    if wrong:
        worst = np.argsort(-errors.max(1))[:_ROWS_LISTED]
        worst = worst[errors[worst].max(1) > tolerance]
        at = (worst, errors[worst].argmax(1))
        shown = np.where(undefined, np.nan, values)
        cells = {"term": np.array(labels)[at[1]], "candidate": shown[at], "autodiff": truth[at]}
        rows = pd.DataFrame(cells, reference.index[worst])
    return Check(confirmed and not wrong, tuple(findings), table, rows, refit_error)


def assert_influence(candidate: Any, fit: Fit | MFit, *, tolerance: float = 1e-6) -> None:
    """`check_influence` for a test suite: a failure raises AssertionError with the report."""
    check = check_influence(candidate, fit, tolerance=tolerance)
    if not check.ok:
        raise AssertionError(str(check))
