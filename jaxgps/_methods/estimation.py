"""Running one method on a prepared study."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgps._data.study import Study
from jaxgps._diagnostics import dropout
from jaxgps._diagnostics.bias import check_bias
from jaxgps._errors import EstimationError, noting, warn
from jaxgps._inference.bootstrap import Resamples
from jaxgps._methods import leverage, zeros
from jaxgps._methods.exposure_checks import check_exposure
from jaxgps._methods.failures import bootstrap_failures, explain
from jaxgps._methods.method import Analysis, Failure, Method
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.status import Status
from jaxgps._outcomes.categories import cautions as categories
from jaxgps._outcomes.families import Outcome
from jaxgps._outcomes.survival import cautions as survival
from jaxgps._runtime.blas import one_blas_thread
from jaxgps._runtime.devices import Device, find_devices
from jaxgps._runtime.padded.problem import Problem
from jaxgps._stack.programs import Analysed

_MOST_ROWS_KEPT = 500_000  # in all the fits of one result at other times


@dataclass(frozen=True)
class Choices:
    """A fit's checked options, apart from the data that they name."""

    method: Method
    family: Outcome
    variance: str
    resamples: Resamples


class Estimation:
    """Making one starts its programs compiling, so that several can compile side by side."""

    @one_blas_thread()
    def __init__(self, study: Study, choices: Choices, devices: list[Device]) -> None:
        units, dropped_out = study.sampling.units(study.n), study.outcomes < study.n
        method = leverage.corrected_if_needed(
            choices.method, choices.variance, units, study.n, dropped_out
        )
        check_exposure(study, method, method.kernel(len(study.c)).density)
        method.require_rows(study.outcomes, len(study.curve.labels))
        study = method.adapted(study)
        self._study, self._devices = study, devices
        self._choices = dataclasses.replace(choices, method=method)
        estimator = method.estimator(study.family, len(study.c))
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

    def analysis(self) -> Analysis:
        """The numbers, without the cautions that `finish` adds."""
        theta, _, spread, adjustment = self._solve()
        del self._programs  # and with them their copy of the rows
        if spread is None:
            bootstrap = self._bootstrap()
            notes = bootstrap_failures(bootstrap.status)
            draws = bootstrap.theta["beta"][bootstrap.fitted]
            covariance, influence, details = np.atleast_2d(np.cov(draws, rowvar=False)), None, {}
        else:
            bootstrap, notes = None, []
            covariance, influence, _, details = spread
        given = self._choices.method, self._study, self._problem, self._choices.variance
        found: Any = theta, covariance, influence, details, adjustment, bootstrap
        return dataclasses.replace(Analysis(*given, *found), notes=tuple(notes))

    def _for_summary(self) -> "Estimation | None":
        """The check for bias takes an outcome of one number, so a richer one lends its summary."""
        study, method = self._study, self._choices.method
        if study.family.simple is study.family:
            return None
        choices = dataclasses.replace(self._choices, variance=method.robust_variance)
        return Estimation(study.having(study.family.simple), choices, self._devices)

    def _check(
        self, analysis: Analysis, summary: "Estimation | None", reference: WorkingModels
    ) -> Any:
        try:
            checked = analysis if summary is None else summary.analysis()
        except EstimationError:
            return ["The check for bias could not be made. Compare with method='flexible'."]
        return check_bias(checked, reference, self._devices[0])

    @one_blas_thread()
    def finish(self, reference: WorkingModels | None) -> Analysis:
        """Without a `reference` there is no check for bias."""
        method, summary = self._choices.method, None
        with ThreadPoolExecutor(1) as beside:
            if reference and method.adjusts and not method.checks_itself and reference.learnable:
                # The check's surface is learned while XLA works.
                beside.submit(lambda: reference.surface)
                summary = self._for_summary()
            analysis = self.analysis()
        notes = list(analysis.notes)
        for source in (leverage, dropout, zeros, survival, categories, method):
            notes += source.cautions(analysis)
        if reference is not None:
            notes += self._check(analysis, summary, reference)
            notes += survival.informative_censoring(analysis)
        return dataclasses.replace(analysis, notes=tuple(notes))


@one_blas_thread()
def again(analysis: Analysis, study: Study) -> Analysis:
    """The same method and variance, on a study that was made from the analysis's own."""
    how = Resamples(2, 0, None, "float64", None)
    if (bootstrap := analysis.bootstrap) is not None:
        how = dataclasses.replace(how, replicates=len(bootstrap.status), seed=bootstrap.seed)
    choices = Choices(analysis.method, study.family, analysis.variance, how)
    return Estimation(study, choices, find_devices(None)).analysis()


@one_blas_thread()
def at_time(analysis: Analysis, time: float, area: bool) -> Analysis:
    """For a method that fits a time to an event one time after another."""
    study, known = analysis.study, analysis.at_other_times
    if (time, area) == (study.horizon, False):
        return analysis
    if (found := known.get((time, area))) is None:
        with noting(silent=True) as notes:
            found = again(analysis, survival.completed(study, time, area))
        found = dataclasses.replace(found, notes=(*found.notes, *notes))
        if len(known) * study.n > _MOST_ROWS_KEPT:
            known |= dict.fromkeys(known)
        known[time, area] = found
    for note in found.notes:
        warn(note)
    return found
