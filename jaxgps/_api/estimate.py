"""Running one method on a prepared study."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxgps._api.options import Choices
from jaxgps._core.status import Status
from jaxgps._errors import EstimationError
from jaxgps._estimators import programs
from jaxgps._frames.study import Study
from jaxgps._methods.bias_check import check_bias
from jaxgps._methods.failures import bootstrap_failures, check_exposure, explain
from jaxgps._methods.method import Analysis, Failure, Method
from jaxgps._methods.reference import Reference
from jaxgps._runtime.blas import one_blas_thread
from jaxgps._runtime.devices import Device
from jaxgps._runtime.problem import Problem


def _analyse(
    method: Method, study: Study, problem: Problem, variance: str | None, device: Device
) -> tuple[Problem, Any]:
    """The problem that could be solved, which may be an easier one, and its solution."""
    while True:
        found = problem.run(programs.analyse, variance, device=device)()
        found = found._replace(adjustment=jax.tree.map(lambda v: v[: study.n], found.adjustment))
        if not found.status:
            return problem, found
        failure = Failure(study, problem, Status(int(found.status)), found.theta, found.adjustment)
        if (easier := method.fall_back(failure)) is None:
            raise EstimationError(explain(method, failure))
        problem = easier


@one_blas_thread()
def estimate(
    study: Study, choices: Choices, devices: list[Device], reference: Reference | None
) -> Analysis:
    """Without a `reference` there is no check for bias."""
    method, variance = choices.method, choices.variance
    estimator = method.estimator(choices.family, len(study.c))
    check_exposure(study, method, estimator.density)
    method.require_rows(study.n, len(study.curve.labels))
    closed_form = None if variance == "bootstrap" else variance
    problem = method.pose(study, estimator)
    with ThreadPoolExecutor(1) as beside:
        if reference is not None and method.adjusts and not method.checks_itself:
            # The check's surface is learned while XLA works.
            beside.submit(lambda: reference.learnable and reference.surface)
        problem, (theta, _, spread, adjustment) = _analyse(
            method, study, problem, closed_form, devices[0]
        )
    if spread is None:
        bootstrap = problem.bootstrap(choices.resamples, devices)
        notes = bootstrap_failures(bootstrap.status)
        covariance = np.cov(bootstrap.theta["beta"][bootstrap.fitted], rowvar=False)
        influence, details = None, {}
    else:
        bootstrap, notes = None, []
        covariance, influence, _, details = spread
    analysis = Analysis(
        method,
        study,
        problem,
        variance,
        theta,
        covariance,
        influence,
        details,
        adjustment,
        bootstrap,
    )
    notes += method.cautions(analysis)
    if reference is not None:
        notes += check_bias(analysis, reference, devices[0])
    return dataclasses.replace(analysis, notes=tuple(notes))
