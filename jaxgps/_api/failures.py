"""Turning a status from the core into a message that names the cause and the cure."""

import jax
import numpy as np

from jaxgps._core.densities import Likelihood
from jaxgps._core.status import Status
from jaxgps._errors import EstimationError, InputError, listing
from jaxgps._results.diagnostics import effective_size
from jaxgps._results.record import Arrays, Problem

REASONS = {
    Status.EXPOSURE_MODEL_FAILED: "the exposure model could not be fitted",
    Status.CURVE_NOT_IDENTIFIED: "too few distinct doses",
    Status.SEPARATION: "separation",
    Status.BALANCE_INFEASIBLE: "infeasible balance",
    Status.SINGULAR_BREAD: "parameters not identified",
    Status.NOT_FINITE: "overflow",
    Status.NOT_CONVERGED: "no convergence",
    Status.NO_RESIDUAL_FREEDOM: "a stratum too small for a variance",
}


def check_exposure(problem: Problem) -> None:
    """Refuse an exposure that no model of it could use."""
    study, spec = problem.study, problem.spec
    low, high = spec.density.support
    if outside := int(((study.dose <= low) | (study.dose >= high)).sum()):
        raise InputError(
            f"The {spec.density.name} density needs {study.exposure!r} strictly between {low:g} "
            f"and {high:g}, but {outside:,} rows are outside its support. Drop those rows, or "
            "choose another density."
        )
    known = {"weight", "score"} & set(study.rows)
    if spec.method != "naive" and not known and not study.covariates.names:
        raise InputError(
            f"The exposure formula has no covariate that varies, so {spec.method!r} has nothing to "
            f"adjust for. Add confounders, as in '{study.exposure} ~ age', or use method='naive'."
        )
    # The white columns are orthonormal, so these are the regression's coefficients.
    centred = study.dose - study.dose.mean()
    slopes = centred @ study.rows["z"][: study.n] / study.n
    variance = centred @ centred / study.n
    if variance - slopes @ slopes < 1e-9 * variance:
        raise EstimationError(
            f"The covariates determine the exposure {study.exposure!r} exactly, above all "
            f"{listing(_largest(problem, slopes[1:, None]))}. Its effect cannot be told from "
            "theirs: remove what it was computed from."
        )


def _largest(problem: Problem, white: np.ndarray) -> list[str]:
    """The covariates that dominate columns of whitened coefficients, in standard units."""
    covariates = problem.study.covariates
    spreads = np.linalg.norm(covariates.inverse_rotation, axis=0)
    sizes = np.abs(covariates.rotation @ white).max(1) * spreads
    order = np.argsort(-sizes)
    return [covariates.names[j] for j in order if sizes[j] >= 0.25 * sizes[order[0]]]


def _exposure_model(problem: Problem) -> str:
    study, model = problem.study, problem.spec.density
    if isinstance(model, Likelihood):
        with jax.enable_x64(True):
            t = jax.numpy.asarray(problem.standardized(study.dose))
            values = model.log_pdf(t, *model.start(t, jax.numpy.ones_like(t)))
        if outside := int((~np.isfinite(values)).sum()):
            return (
                f"The {model.name} log-density is not finite for {study.exposure!r} in {outside:,} "
                "rows, which lie outside its support. Drop those rows, or choose another density."
            )
    return (
        f"The {model.name} model for {study.exposure!r} could not be fitted: the covariates may "
        "determine the exposure, or the likelihood has no maximum. Use fewer covariates, or "
        "another density."
    )


def _stratum(problem: Problem, status: Status, theta: Arrays, per_row: Arrays) -> str:
    study, terms = problem.study, len(problem.study.curve.labels)
    sizes = np.bincount(per_row["strata"])
    failed = (
        theta["failures"] == status if theta["failures"].any() else (sizes > 0) & (sizes <= terms)
    )
    stratum = int(np.argmax(failed))
    doses = study.dose[per_row["strata"] == stratum]
    where = f"Stratum {stratum + 1} of {len(sizes)} ({len(doses):,} rows) cannot be fitted"
    cure = "Use fewer strata (or strata='auto'), a simpler curve, or method='balanced'."
    if status == Status.SEPARATION:
        return (
            f"{where} because of separation: {study.outcome!r} is constant there, or "
            f"{study.exposure!r} predicts it perfectly. {cure}"
        )
    if status == Status.NO_RESIDUAL_FREEDOM:
        return f"{where}: {terms} coefficients leave no residuals to give a variance. {cure}"
    return (
        f"{where}: its {len(np.unique(doses)):,} distinct value(s) of {study.exposure!r}, from "
        f"{doses.min():g} to {doses.max():g}, do not determine {terms} coefficients. {cure}"
    )


def explain(problem: Problem, code: int, theta: Arrays, per_row: Arrays) -> EstimationError:
    return EstimationError(_message(problem, Status(code), theta, per_row))


def _message(problem: Problem, status: Status, theta: Arrays, per_row: Arrays) -> str:
    study, spec = problem.study, problem.spec
    if status == Status.EXPOSURE_MODEL_FAILED:
        return _exposure_model(problem)
    if status == Status.BALANCE_INFEASIBLE:
        # The multipliers of the constraints that cannot be met are the ones that run away.
        culprits = _largest(problem, theta["multipliers"].reshape(spec.moments + 1, -1)[:, 1:].T)
        return (
            f"Balance is infeasible: no positive weights make {study.exposure!r} uncorrelated with "
            f"{listing(culprits)}. Merge or drop those covariates, ask for fewer moments, or use "
            "method='stratified'."
        )
    if "strata" in per_row and (theta["failures"].any() or status == Status.NO_RESIDUAL_FREEDOM):
        return _stratum(problem, status, theta, per_row)
    if "weights" in per_row:
        weights = np.nan_to_num(per_row["weights"], nan=np.inf)
        if effective_size(weights) < len(study.curve.labels) + 1:
            return (
                "Nearly all the weight falls on row "
                f"{study.index[[weights.argmax()]].tolist()[0]!r}, whose {study.exposure!r} is "
                "almost impossible given its covariates. Check that row, or use trim=, "
                "density='t' or method='stratified'."
            )
    if status == Status.SEPARATION:
        by = "it or a covariate" if spec.method == "doubly_robust" else "it"
        return (
            f"Separation: over some range of {study.exposure!r}, {by} predicts {study.outcome!r} "
            "perfectly, so a coefficient is infinite. Use a simpler model, or more events."
        )
    return (
        f"The {spec.method} fit of {study.outcome!r} on {study.exposure!r} failed "
        f"({REASONS[status]}). Use fewer terms, rescale extreme values, or try another method."
    )
