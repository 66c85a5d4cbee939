"""Running one method on a prepared study."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxgps._api.options import Choices
from jaxgps._core.status import Status
from jaxgps._errors import EstimationError
from jaxgps._estimators.programs import Analysed
from jaxgps._frames.study import Study
from jaxgps._methods import clusters, dropout, zeros
from jaxgps._methods.bias_check import check_bias
from jaxgps._methods.failures import bootstrap_failures, check_exposure, explain
from jaxgps._methods.method import Analysis, Failure
from jaxgps._methods.reference import Reference
from jaxgps._runtime.blas import one_blas_thread
from jaxgps._runtime.devices import Device
from jaxgps._runtime.problem import Problem


class Estimation:
    """Making one starts its programs compiling, so that several can compile side by side."""

    @one_blas_thread()
    def __init__(self, study: Study, choices: Choices, devices: list[Device]) -> None:
        units, dropped_out = study.sampling.units(study.n), study.outcomes < study.n
        method = clusters.suited(choices.method, choices.variance, units, study.n, dropped_out)
        self._study, self._devices = study, devices
        self._choices = dataclasses.replace(choices, method=method)
        estimator = method.estimator(choices.family, len(study.c))
        check_exposure(study, method, estimator.density)
        method.require_rows(study.outcomes, len(study.curve.labels))
        self._closed_form = None if choices.variance == "bootstrap" else choices.variance
        self._start(method.pose(study, estimator))

    def _start(self, problem: Problem) -> None:
        self._problem, self._programs = problem, problem.on(self._devices[0])
        if self._closed_form is None:
            self._bootstrap = problem.start_bootstrap(self._choices.resamples, self._devices)
        self._programs.start(self._closed_form)

    def _solve(self) -> Any:
        """An `Analysed`, perhaps of an easier problem."""
        study, method = self._study, self._choices.method
        while True:
            theta, status, spread, adjustment = self._programs.solve()
            adjustment = jax.tree.map(lambda values: values[: study.n], adjustment)
            if not status and self._closed_form is not None:
                spread = self._programs.spread(self._closed_form, theta)
                status = spread.status
            if not status:
                return Analysed(theta, status, spread, adjustment)
            failure = Failure(study, self._problem, Status(int(status)), theta, adjustment)
            if (easier := method.fall_back(failure)) is None:
                raise EstimationError(explain(method, failure))
            self._start(easier)

    @one_blas_thread()
    def finish(self, reference: Reference | None) -> Analysis:
        """Without a `reference` there is no check for bias."""
        method = self._choices.method
        with ThreadPoolExecutor(1) as beside:
            if reference is not None and method.adjusts and not method.checks_itself:
                # The check's surface is learned while XLA works.
                beside.submit(lambda: reference.learnable and reference.surface)
            theta, _, spread, adjustment = self._solve()
        del self._programs  # and with them their copy of the rows
        if spread is None:
            bootstrap = self._bootstrap()
            notes = bootstrap_failures(bootstrap.status)
            covariance = np.cov(bootstrap.theta["beta"][bootstrap.fitted], rowvar=False)
            influence, details = None, {}
        else:
            bootstrap, notes = None, []
            covariance, influence, _, details = spread
        analysis = Analysis(
            method,
            self._study,
            self._problem,
            self._choices.variance,
            theta,
            covariance,
            influence,
            details,
            adjustment,
            bootstrap,
        )
        for source in (clusters, dropout, zeros, method):
            notes += source.cautions(analysis)
        if reference is not None:
            notes += check_bias(analysis, reference, self._devices[0])
        return dataclasses.replace(analysis, notes=tuple(notes))
