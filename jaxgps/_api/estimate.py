"""Running one method on a prepared study."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxgps._api.cautions import bootstrap_failures, cautions
from jaxgps._api.failures import check_exposure, explain
from jaxgps._api.options import Options, Resamples
from jaxgps._core.status import Status
from jaxgps._errors import InputError
from jaxgps._estimators import METHODS, programs
from jaxgps._estimators.standardized import dose_grid
from jaxgps._estimators.strata import automatic_count
from jaxgps._frames.study import Study
from jaxgps._results.record import Bootstrap, Problem, Record
from jaxgps._runtime.devices import Device

_TOO_FINE = (Status.CURVE_NOT_IDENTIFIED, Status.SEPARATION, Status.NO_RESIDUAL_FREEDOM)


def _pose(study: Study, options: Options) -> Problem:
    spec, terms = options.spec_for(len(study.c)), len(study.curve.labels)
    problem, shared = Problem(study, spec, {}), {}
    check_exposure(problem)
    if spec.method == "stratified":
        count = options.strata or automatic_count(spec.family, study.rows["y"], study.c, terms, np)
        if count * (terms + 1) > study.n:
            raise InputError(
                f"Too few rows: {study.n:,} cannot fill {count:,} strata with the {terms + 1} that "
                "each needs. Use fewer strata, or strata='auto'."
            )
        shared = {"strata": np.int64(count), "bandwidth": np.float64(options.bandwidth)}
    if METHODS[spec.method].needs_grid:
        n = study.n
        shared = dose_grid(study.rows["x"][:n], problem.standardized(study.dose), study.c[:n], np)
    return Problem(study, spec, shared)


def _analyse(problem: Problem, variance: str, device: Device) -> tuple[Problem, Any]:
    """Automatic strata that cannot all be fitted give way to fewer."""
    while True:
        analysis = problem.run(programs.analyse, variance, device=device)()
        status = analysis.solution.status or analysis.spread.status
        if not (problem.spec.merge_small and status in _TOO_FINE and problem.shared["strata"] > 2):
            return problem, analysis
        fewer = {"strata": problem.shared["strata"] * 3 // 4}
        problem = dataclasses.replace(problem, shared=problem.shared | fewer)


def _bootstrap(problem: Problem, how: Resamples, devices: list[Device]) -> Bootstrap:
    plan = problem.resampling(how.seed, how.precision)
    theta, status = problem.over_replicates(
        programs.refit, plan, how.replicates, devices, how.batch_size, how.progress
    )
    bootstrap_failures(status)
    return Bootstrap(how.seed, jax.tree.map(lambda leaf: leaf.astype(np.float64), theta), status)


def estimate(study: Study, options: Options, devices: list[Device]) -> Record:
    planned = _pose(study, options)
    resampled = options.variance == "bootstrap"
    closed_form = options.variance
    if resampled:
        closed_form = "sandwich" if options.spec.method == "naive" else "linearized"
    problem, (solution, spread, per_row) = _analyse(planned, closed_form, devices[0])
    per_row = {key: values[: study.n] for key, values in per_row.items()}
    if failure := solution.status or (0 if resampled else spread.status):
        raise explain(problem, int(failure), solution.theta, per_row)

    covariance, bootstrap = spread.covariance, None
    if resampled:
        bootstrap = _bootstrap(problem, options.resamples, devices)
        covariance = np.cov(bootstrap.theta["beta"][bootstrap.fitted], rowvar=False)
    influence = None if spread.status else spread.influence[: study.n]
    record = Record(
        problem,
        options.variance,
        solution.theta,
        covariance,
        influence,
        per_row,
        spread.details,
        bootstrap,
    )
    return dataclasses.replace(record, notes=cautions(record, int(planned.shared.get("strata", 0))))
