"""Running one method on a prepared study."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxgps._api.cautions import bootstrap_failures, cautions
from jaxgps._api.failures import check_exposure, explain
from jaxgps._api.options import Options, Resamples, require_rows_for_strata
from jaxgps._core.status import Status
from jaxgps._estimators import programs
from jaxgps._estimators.arrays import shared_for
from jaxgps._frames.study import Study
from jaxgps._results.record import Bootstrap, Problem, Record
from jaxgps._runtime.blas import one_blas_thread
from jaxgps._runtime.devices import Device

_TOO_FINE = (Status.CURVE_NOT_IDENTIFIED, Status.SEPARATION, Status.NO_RESIDUAL_FREEDOM)


def _pose(study: Study, options: Options) -> Problem:
    problem = Problem(study, options.spec_for(len(study.c)), {})
    check_exposure(problem)
    rows = problem.sample().rows
    shared = shared_for(problem.spec, options.strata, rows, study.c, np)
    if "strata" in shared:
        require_rows_for_strata(study.n, int(shared["strata"]), len(study.curve.labels))
    return dataclasses.replace(problem, shared=shared)


def _analyse(problem: Problem, variance: str | None, device: Device) -> tuple[Problem, Any]:
    """Automatic strata that cannot all be fitted give way to fewer."""
    while True:
        analysis = problem.run(programs.analyse, variance, device=device)()
        status = analysis.status
        if not (problem.spec.merge_small and status in _TOO_FINE and problem.shared["strata"] > 2):
            return problem, analysis
        fewer = {"strata": np.asarray(problem.shared["strata"] * 3 // 4)}
        problem = dataclasses.replace(problem, shared=problem.shared | fewer)


def _bootstrap(problem: Problem, how: Resamples, devices: list[Device]) -> Bootstrap:
    plan = problem.resampling(how.seed, how.precision)
    theta, status = problem.over_replicates(
        programs.refit, plan, how.replicates, devices, how.batch_size, how.progress
    )
    bootstrap_failures(status)
    return Bootstrap(how.seed, jax.tree.map(lambda leaf: leaf.astype(np.float64), theta), status)


@one_blas_thread()
def estimate(study: Study, options: Options, devices: list[Device]) -> Record:
    planned = _pose(study, options)
    closed_form = None if options.variance == "bootstrap" else options.variance
    problem, (theta, status, spread, per_row) = _analyse(planned, closed_form, devices[0])
    per_row = {key: values[: study.n] for key, values in per_row.items()}
    if status:
        raise explain(problem, int(status), theta, per_row)
    if spread is None:
        bootstrap = _bootstrap(problem, options.resamples, devices)
        covariance = np.cov(bootstrap.theta["beta"][bootstrap.fitted], rowvar=False)
        record = Record(problem, "bootstrap", theta, covariance, None, {}, per_row, bootstrap)
    else:
        covariance, influence, _, details = spread
        record = Record(
            problem, options.variance, theta, covariance, influence, details, per_row, None
        )
    return dataclasses.replace(record, notes=cautions(record, int(planned.shared.get("strata", 0))))
