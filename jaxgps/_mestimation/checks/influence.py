"""Comparing hand-derived influence values with autodiff's.

An influence value is the derivative of the estimate in a row's case weight (the infinitesimal
jackknife), so autodiff's are themselves checked by central differences of refits.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._errors import listing, noting, number_between, warn
from jaxgps._mestimation.checks import mistakes, precision
from jaxgps._mestimation.checks.audit import Audit, audit, standard_errors
from jaxgps._mestimation.checks.candidate import as_frame, evaluate
from jaxgps._mestimation.checks.equivalence import CONFIDENCE, MARGIN, Equivalence
from jaxgps._mestimation.checks.large_sample import LargeSampleTest
from jaxgps._mestimation.checks.report import Check
from jaxgps._mestimation.m_fit import MFit
from jaxgps._results.fit import Fit

# These are judgements.
_TOLERANCE = 1e-6  # above the solver's error, and below a factor n/(n − 1) for n under a million
_DIRECTIONS = 6  # of perturbation; each costs two refits
_STEP = 1e-4  # in the case weights; central differences err by its square
_REFIT_TOLERANCE = 1e-4  # the solver's error is divided by that step
_REFIT_ROUNDING = 1e-14  # relative, of an estimate
_ROWS_LISTED = 5


def _refit_error(facts: Audit) -> float | None:
    """Compare autodiff with central differences of the solver along random case weights."""
    if facts.refit is None:
        return None
    c, n, gaps = facts.c, len(facts.c), []
    typical = np.sqrt((facts.derivative**2).sum(0)) / n
    for direction in np.random.default_rng(0).choice([-1.0, 1.0], (_DIRECTIONS, n)):
        direction = direction - c @ direction / n  # the total weight is the sample size, and stays
        up, down = (facts.refit(c * (1 + step * direction)) for step in (_STEP, -_STEP))
        rounding = _REFIT_ROUNDING * np.abs(up) / _STEP
        gap = np.abs((up - down) / (2 * _STEP) - direction @ facts.derivative / n)
        gaps.append(gap / (typical + rounding / _REFIT_TOLERANCE + np.finfo(float).tiny))
    return float(np.max(gaps))


def _distance(values: np.ndarray, to: np.ndarray) -> float:
    """The sum of the columns' relative errors. Values that are not finite count as zero."""
    gaps = np.nan_to_num(values, posinf=0, neginf=0) - to
    pairs = zip(gaps.T, to.T, strict=True)
    return sum(mistakes.rms(gap) / (mistakes.rms(column) or 1) for gap, column in pairs)


def _misalignment(values: np.ndarray, truth: np.ndarray) -> float:
    """What no combination of the true columns accounts for, whatever else is wrong."""
    known = np.nan_to_num(values, posinf=0, neginf=0)
    return _distance(truth @ np.linalg.lstsq(truth, known)[0], known)


class _Verdict(NamedTuple):
    """On a column that differs."""

    words: str
    equivalence: Equivalence | None = None  # if it may agree in large samples


def _undecided(verdicts: dict[str, Equivalence], n: int) -> str:
    bound, multiple = np.max(list(verdicts.values()), 0)
    rows = f"{float(f'{n * multiple:.1g}'):,.0f}"
    cure = f"About {rows} rows would tell" if multiple < np.inf else "Only far more rows could tell"
    return (
        f"These {n:,} rows cannot tell whether the candidate is right: its standard error for "
        f"{listing(verdicts)} may be off by as much as {bound:.1%}, where a pass allows "
        f"{MARGIN:.0%}. {cure}. Check it again on a simulated sample of that size."
    )


def _explain(
    comparison: mistakes.Comparison,
    wrong: list[int],
    given: list[int],
    fit: Fit | MFit,
    facts: Audit,
) -> dict[int, _Verdict]:
    misuse = comparison.misuse(facts.misuses(), given)
    # A missing first-stage term can look like a misused bread, and so can a constant factor.
    if all(mistakes.factor_between(*comparison.columns(j), comparison.tolerance) for j in wrong):
        misuse = None
    if misuse and not all(map(comparison.lacks_a_term, wrong)):
        return dict.fromkeys(wrong, _Verdict(misuse))
    test, found = LargeSampleTest(fit._record) if isinstance(fit, MFit) else None, {}
    for j in wrong:
        result = test and test(*comparison.columns(j), j, comparison.tolerance)
        if result and result.plausible and result.reason:
            tested = f" (p = {result.pvalue:.2g})" if result.pvalue < 1 else ""
            words = (
                f"it {'is' if result.equivalence.shown else 'may be'} equal only in large samples, "
                f"since {result.reason}. The gap, {result.gap:.1%} of the values' size, is within "
                f"sampling error{tested}. With {CONFIDENCE:.0%} confidence its lasting effect on "
                f"the standard error is at most {result.equivalence.bound:.1%}"
            )
            found[j] = _Verdict(words, result.equivalence)
            continue
        mistake = comparison.diagnose(j)
        if mistake == mistakes.UNKNOWN and result and result.omitted:
            mistake = mistakes.describe_term(tuple(result.omitted), 0, comparison.tolerance)
        if misuse and "transposed" in misuse:
            mistake += f" (or {misuse})"
        if result and result.plausible:
            mistake += (
                f". Its bread is within sampling error of autodiff's (p = {result.pvalue:.2g}), "
                "so it may be equal in large samples, as with expected in place of observed "
                "information. If so, its error shrinks on a larger sample"
            )
        found[j] = _Verdict(mistake)
    return found


def check_influence(candidate: Any, fit: Fit | MFit, *, tolerance: float | None = None) -> Check:
    """Compare hand-derived influence values with autodiff's, and say where they go wrong.

    For a smooth estimator, autodiff's values are themselves confirmed by refitting with perturbed
    case weights. For `m_estimate`, a candidate that drops a term of expectation zero, as AIPW's
    efficient influence function does, passes with `large_sample` set. It is `conclusive` only if
    the data show that the term moves the standard error by at most 2%. If they cannot tell, a
    warning says about how many rows would.

    Args:
        candidate: Rows × coefficients, on the scale of `fit.influence`. A frame or dict with the
            coefficients' names may hold only some. Or a function `candidate(theta, row)` that
            gives one row's values, with or without its sampling weight; for a built-in fit, theta
            and row are as in `fit.equations()`.
        fit: The result of `fit` or `m_estimate`.
        tolerance: The largest error allowed, relative to a column's root mean square. By default
            1e-6, or what rounding allows if the candidate was computed in single precision.

    Returns:
        A `Check`, whose table has a row for each coefficient given.

    Raises:
        InputError: If the candidate does not match the fit's rows and coefficients, or the fit has
            no influence values to compare with, as when it pools imputations.

    Examples:
        The influence function of a mean is y − mean.

        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
        >>> jaxgps.check_influence(lambda p, y: y - p["mean"], fit).ok
        True
        >>> jaxgps.check_influence(4 - y, fit).findings[0].split(".")[0]
        'mean: the sign is flipped'
    """
    limit = _TOLERANCE if tolerance is None else number_between("tolerance", tolerance, 0, 1)
    facts, reference, findings = audit(fit), fit.influence, []
    function = candidate if callable(candidate) else None
    frame = as_frame(
        evaluate(function, *facts.arguments()) if function else candidate, fit, reference
    )
    chosen = reference.columns.get_indexer(frame.columns).tolist()
    labels, truth, given = list(reference.columns), reference.to_numpy(), frame.to_numpy()
    weighted = given * facts.c[:, None]
    if function and _misalignment(weighted, truth) < _misalignment(given, truth):
        given = weighted
        findings.append("Each row's values were multiplied by its sampling weight, w/mean(w).")

    corrected = not np.allclose(
        facts.derivative, truth, rtol=_TOLERANCE, atol=_TOLERANCE * np.abs(truth).max(0)
    )
    if corrected and _distance(given, facts.derivative[:, chosen]) < _distance(
        given, truth[:, chosen]
    ):
        truth = facts.derivative
        findings.append("Compared with the influence values before the leverage correction.")
    values = truth.copy()
    values[:, chosen] = given
    undefined = ~np.isfinite(values)
    values = np.where(undefined, 0, values)

    scale = np.array([mistakes.rms(column) or 1 for column in truth.T])
    errors = np.where(undefined, np.inf, np.abs(values - truth) / scale)
    if tolerance is None and errors.max() > limit:
        rounding = precision.single_tolerance(truth, fit._estimates().to_numpy())
        single = any(map(precision.is_single, frame.to_numpy().T))
        if single or (function and precision.reads_single(function, *facts.arguments())):
            limit = rounding
            findings.append(f"The candidate is in single precision, so {limit:.1e} was allowed.")
        elif errors.max() <= rounding:
            findings.append(f"If part of it is in single precision, pass tolerance={rounding:.0e}.")

    differing = [j for j in chosen if errors[:, j].max() > limit]
    explained = {
        j: _Verdict(f"NaN or infinite in {undefined[:, j].sum():,} rows")
        for j in differing
        if undefined[:, j].any()
    }
    if finite := [j for j in differing if j not in explained]:
        comparison = mistakes.Comparison(
            values, truth, labels, facts.terms(), facts.c, limit, facts.parameters
        )
        explained |= _explain(comparison, finite, chosen, fit, facts)
    se, se_candidate = (standard_errors(side, facts.cluster) for side in (truth, values))
    for j in differing:
        change = 100 * (se_candidate[j] / (se[j] or 1) - 1)
        effect = f" This changes its standard error by {change:+.3g}%." * (j in finite)
        findings.append(f"{labels[j]}: {explained[j].words}.{effect}")
    wrong = [j for j in differing if explained[j].equivalence is None]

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
            "rows_off": (errors > limit).sum(0),
            "se": se,
            "se_candidate": se_candidate,
        },
        labels,
    ).iloc[chosen]
    rows = None
    if wrong:
        errors = np.where(np.isin(range(len(labels)), wrong), errors, 0)
        worst = np.argsort(-errors.max(1))[:_ROWS_LISTED]
        worst = worst[errors[worst].max(1) > limit]
        at = (worst, errors[worst].argmax(1))
        shown = np.where(undefined, np.nan, values)
        cells = {"term": np.array(labels)[at[1]], "candidate": shown[at], "autodiff": truth[at]}
        rows = pd.DataFrame(cells, reference.index[worst])
    ok = confirmed and not wrong
    bounds = {labels[j]: explained[j].equivalence for j in differing}
    undecided = {label: each for label, each in bounds.items() if ok and each and not each.shown}
    if undecided:
        findings.append(_undecided(undecided, len(truth)))
        warn(findings[-1])
    return Check(
        ok, tuple(findings), table, rows, refit_error, ok and bool(differing), not undecided
    )


def assert_influence(
    candidate: Any, fit: Fit | MFit, *, tolerance: float | None = None, strict: bool = False
) -> None:
    """`check_influence` for a test suite, with the same arguments.

    Args:
        strict: Whether a pass must also be `conclusive`.

    Returns:
        None, if the candidate passes.

    Raises:
        AssertionError: If it fails. The message is the report.
        InputError: As for `check_influence`.

    Examples:
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> fit = jaxgps.m_estimate(lambda p, y: {"mean": y - p["mean"]}, {"mean": 0.0}, y)
        >>> jaxgps.assert_influence(y - y.mean(), fit)
        >>> jaxgps.assert_influence(y, fit)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        AssertionError: The candidate fails the check ...
    """
    with noting(silent=strict):  # the error then says it
        check = check_influence(candidate, fit, tolerance=tolerance)
    if not check.ok or (strict and not check.conclusive):
        raise AssertionError(str(check))
