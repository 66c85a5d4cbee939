"""Turning a status from the core into a message that names the cause and the cure."""

from dataclasses import replace

import jax
import numpy as np

from jaxgps._data.study import Study
from jaxgps._errors import EstimationError
from jaxgps._methods.method import Failure, Method
from jaxgps._methods.naive import NaiveEstimator
from jaxgps._nuisance.densities import Likelihood
from jaxgps._numerics.status import Status
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.settings import own_settings

REASONS = {
    Status.EXPOSURE_MODEL_FAILED: "the exposure model could not be fitted",
    Status.CURVE_NOT_IDENTIFIED: "too few distinct doses",
    Status.SEPARATION: "separation",
    Status.BALANCE_INFEASIBLE: "infeasible balance",
    Status.SINGULAR_BREAD: "parameters not identified",
    Status.NOT_FINITE: "overflow",
    Status.NOT_CONVERGED: "no convergence",
    Status.NO_RESIDUAL_FREEDOM: "a stratum too small for a variance",
    Status.DROPOUT_MODEL_FAILED: "the model of dropout could not be fitted",
    Status.INVALID_DATA: "a value that is missing or out of range",
}


def dominant_covariates(study: Study, white: np.ndarray) -> list[str]:
    """The covariates that dominate columns of whitened coefficients, in standard units."""
    covariates = study.covariates
    sizes = np.abs(covariates.rotation @ white).max(1) * covariates.spreads
    order = np.argsort(-sizes)
    return [covariates.names[j] for j in order if sizes[j] >= 0.25 * sizes[order[0]]]


def _exposure_model(study: Study, problem: Problem) -> str:
    model = problem.estimator.density
    if isinstance(model, Likelihood):
        with own_settings(problem.device):
            t = jax.numpy.asarray(problem.sample.rows.t)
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


def separation(study: Study, by: str) -> str:
    return (
        f"Separation: over some range of {study.exposure!r}, {by} predicts {study.outcome.name!r} "
        "perfectly, so a coefficient is infinite. Use a simpler model, or more events."
    )


def separated_overall(problem: Problem) -> bool:
    """Whether the unadjusted regression has no solution either."""
    bare = problem.with_rows(own=None, dosed=None).with_shared(None)
    plain = replace(bare, estimator=NaiveEstimator(model=problem.estimator.model))
    return bool(plain.on().solve().status == Status.SEPARATION)


def explain(method: Method, failure: Failure) -> str:
    study, status = failure.study, failure.status
    if status == Status.EXPOSURE_MODEL_FAILED:
        return _exposure_model(study, failure.problem)
    if status == Status.DROPOUT_MODEL_FAILED:
        return (
            f"The terms of dropout tell perfectly which rows have {study.outcome.name!r}, so those "
            "rows cannot stand for the others. Remove the term that does it, or use subset=."
        )
    if status == Status.SEPARATION and (message := study.outcome.separation(study.exposure)):
        return message
    if status == Status.SEPARATION and separated_overall(failure.problem):
        return (
            f"Separation in the whole sample: over some range, {study.exposure!r} predicts "
            f"{study.outcome.name!r} perfectly, so a coefficient is infinite under any adjustment. "
            "Check that the outcome was not defined from the exposure. If it was not, drop the "
            "term that marks that range, or use family='gaussian' for differences in the mean."
        )
    if message := method.explain(failure):
        return message
    if status == Status.SEPARATION:
        return separation(study, "it")
    return (
        f"The {method.name} fit of {study.outcome.name!r} on {study.exposure!r} failed "
        f"({REASONS[status]}). Use fewer terms, rescale extreme values, or try another method."
    )


def bootstrap_failures(status: np.ndarray) -> list[str]:
    codes, counts = np.unique(status[status != 0], return_counts=True)
    if not len(codes):
        return []
    reasons = "; ".join(f"{REASONS[Status(c)]}: {k:,}" for c, k in zip(codes, counts, strict=True))
    failed = (
        f"{counts.sum():,} of {len(status):,} bootstrap resamples could not be fitted ({reasons})"
    )
    if len(status) - counts.sum() < 2:
        raise EstimationError(f"{failed}. Use a simpler model, or fewer strata.")
    return [
        f"{failed} and were left out. If they are many, the standard errors are too small: use a "
        "simpler model, or fewer strata."
    ]
