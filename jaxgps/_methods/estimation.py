"""Running one method on a prepared study."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from jaxgps._data.margins import for_overlap, margin
from jaxgps._data.study import Study
from jaxgps._diagnostics import dropout, lone_units
from jaxgps._diagnostics.bias import all_but_determined
from jaxgps._diagnostics.support import find_support
from jaxgps._errors import EstimationError, noting, warn
from jaxgps._inference.bootstrap import BOOTSTRAPS, FULL_BOOTSTRAP, REPLICATE, Bootstrap, Resamples
from jaxgps._inference.curve import Curve
from jaxgps._inference.linking import Units
from jaxgps._methods import leverage, zeros
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.exposure_checks import check_exposure
from jaxgps._methods.failures import bootstrap_failures, explain
from jaxgps._methods.full_bootstrap import full_bootstrap, require_whole_levels
from jaxgps._methods.method import Failure, Method
from jaxgps._nuisance.working_models import WorkingModels, learned_predictors
from jaxgps._numerics.arrays import Arrays
from jaxgps._numerics.status import Status
from jaxgps._outcomes.averaging import Margin
from jaxgps._outcomes.curves import common_fields
from jaxgps._outcomes.outcome import Outcome, Target
from jaxgps._runtime.devices import Device, find_devices
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.passes import placed_on
from jaxgps._runtime.process import one_blas_thread
from jaxgps._runtime.progress import Step, done_with
from jaxgps._stack.programs import Analysed

_MOST_ROWS_KEPT = 500_000  # in all the refits that one result keeps


@dataclass(frozen=True)
class Choices:
    """A fit's checked options, apart from the data that they name."""

    method: Method
    outcome: Outcome
    variance: str
    resamples: Resamples


class Estimation:
    """Making one starts its programs compiling, so that several can compile side by side.

    Without working `models` there is no check for bias.
    """

    @one_blas_thread()
    def __init__(
        self,
        study: Study,
        choices: Choices,
        devices: list[Device],
        models: WorkingModels | None = None,
    ) -> None:
        n, dropped_out = study.people(), study.outcomes < study.n
        method = leverage.corrected_if_needed(
            choices.method, choices.variance, study.model, study.sampling.units(n), n, dropped_out
        )
        check_exposure(study, method, method.kernel(n).density)
        method.require_rows(study.outcomes, len(study.curve.labels))
        if choices.variance == FULL_BOOTSTRAP:
            require_whole_levels(study)
        if method.smooths:
            study = study.outcome.for_smoothing(study, learned_predictors)
        self._devices = devices
        self._choices = dataclasses.replace(choices, method=method)
        estimator = method.estimator(study.model, n)
        self._closed_form = (
            None if choices.variance in (*BOOTSTRAPS, REPLICATE) else choices.variance
        )
        self._models, self._support = models, None
        with ThreadPoolExecutor(1) as beside, placed_on(devices[0]):
            if models and method.smooths:  # whose every reading needs the support
                self._support = beside.submit(find_support, for_overlap(study), True, models)
            self._study, problem, self._scenarios = method.adapt(study, estimator)
        self._start(problem)

    def _start(self, problem: Problem) -> None:
        problem = replace(problem, devices=self._devices)
        self._problem, self._programs = problem, problem.on()
        method, how = self._choices.method, self._choices.resamples
        how = replace(how, replicates=len(self._study.sampling.scales) or how.replicates)
        if self._choices.variance == FULL_BOOTSTRAP:
            given = self._study, method, problem, how
            self._bootstrap: Callable[[], Bootstrap] = lambda: full_bootstrap(*given)
        elif self._closed_form is None:
            self._bootstrap = problem.start_bootstrap(how, self._devices)
        self._programs.start(self._closed_form)

    def _solve(self) -> Analysed[np.ndarray]:
        """Perhaps of an easier problem."""
        study, method = self._study, self._choices.method
        while True:
            theta, status, variance, adjustment = self._programs.solve()
            done_with(Step.SOLVE)
            if not status and self._closed_form is not None:
                variance = self._programs.variance_of(self._closed_form, theta)
                status = variance.status
            if not status:
                return Analysed(theta, status, variance, adjustment)
            failure = Failure(study, self._problem, Status(int(status)), theta, adjustment)
            if (easier := method.fall_back(failure)) is None:
                raise EstimationError(explain(method, failure))
            self._start(easier)

    def analysis(self) -> Analysis:
        """The numbers, without the cautions that `finish` adds."""
        theta, _, variance, adjustment = self._solve()
        del self._programs  # and with them their copy of the rows
        details: Arrays = {}
        if variance is None:
            bootstrap = self._bootstrap()
            notes = bootstrap_failures(bootstrap.status)
            root = bootstrap.root(theta["beta"], bootstrap.theta["beta"][bootstrap.fitted])
            if bootstrap.draws is None and (more := self._problem.allowance()) is not None:
                root = np.hstack([root, more])  # which a bootstrap draws into its replicates
            covariance, influence = root @ root.T, None
        else:
            bootstrap, notes = None, []
            covariance, influence, _, details = variance
        standardized = self._choices.method.smooths or self._problem.estimator.standardizes_rates
        return Analysis(
            method=self._choices.method,
            study=self._study,
            variance=self._choices.variance,
            own=self._problem.sample.rows.own,
            shared=self._problem.sample.shared,
            theta=theta,
            covariance=covariance,
            influence=influence,
            details=details,
            adjustment=adjustment,
            bootstrap=bootstrap,
            notes=tuple(notes),
            devices=self._devices,
            scenarios=self._scenarios,
            support_needs_rows=True,
            of_person_time=standardized and self._study.rows.offset is not None,
        )

    def _of_proxy(self, models: WorkingModels) -> "Estimation":
        """The check for bias takes an outcome of one number, so a richer one lends its proxy."""
        choices = replace(self._choices, variance=self._choices.method.robust_variance)
        return Estimation(models.study, choices, self._devices)

    def _check(
        self, analysis: Analysis, proxy: "Estimation | None", models: WorkingModels
    ) -> list[str]:
        if not models.learnable or not analysis.method.adjusts:
            return []
        try:
            checked = analysis if proxy is None else proxy.analysis()
        except EstimationError:
            return ["The check for bias could not be made. Compare with method='flexible'."]
        with np.errstate(all="ignore"):
            study = for_overlap(models.source)
            determined = all_but_determined(
                models if study is models.source else WorkingModels(study)
            )
            return determined or analysis.method.bias_cautions(checked, models, self._devices[0])

    @one_blas_thread()
    def finish(self) -> Analysis:
        method, outcome = self._choices.method, self._study.outcome
        models, proxy = self._models, None
        with ThreadPoolExecutor(1) as beside:
            if models and method.adjusts and not method.smooths:
                rich = models.study.outcome != outcome and models.learnable
                # The check's rows are chosen, and its surface learned, while XLA works.
                beside.submit(lambda: models.learnable and models.surface)
                proxy = self._of_proxy(models) if rich else None
            analysis = self.analysis()
        done_with(Step.VARIANCE)
        notes = list(analysis.notes)
        for source in (leverage, lone_units, dropout, zeros, outcome, method):
            notes += source.cautions(analysis)
        if models is not None:
            notes += self._check(analysis, proxy, models) + outcome.bias_cautions(analysis)
        analysis = replace(analysis, notes=tuple(notes))
        done_with(Step.CHECKS)
        return analysis if self._support is None else analysis.knowing(self._support.result())


@one_blas_thread()
def again(analysis: Analysis, study: Study) -> Analysis:
    """The same method and variance, on a study that was made from the analysis's own."""
    bootstrap = analysis.bootstrap
    how = Resamples(2, 0) if bootstrap is None else Resamples(len(bootstrap.status), bootstrap.seed)
    choices = Choices(analysis.method, study.outcome, analysis.variance, how)
    return Estimation(study, choices, find_devices(analysis.devices)).analysis()


@one_blas_thread()
def for_target(analysis: Analysis, target: Target) -> Analysis:
    """The analysis that gives this target's curve: itself, unless the outcome needs a refit."""
    study, known = analysis.study, analysis.refits
    analysis.asked.add(target)
    if not study.outcome.needs_refit(study, target):
        return analysis
    if (found := known.get(target := study.outcome.sharing_a_refit(target))) is None:
        with noting(silent=True) as notes:
            found = again(analysis, study.outcome.for_refit(study, target, learned_predictors))
        found = replace(found, notes=(*found.notes, *notes))
        if len(known) * study.n > _MOST_ROWS_KEPT:
            known.clear()
        known[target] = found
    for note in found.notes:
        warn(note)
    return found


@one_blas_thread()
def of_margin(analysis: Analysis, kept: tuple[str, ...]) -> Analysis:
    """With these exposures set, while the other variables keep each row's own values.

    A method that learns a surface is fitted again, with the others as confounders. That stays
    right where their effects differ between people, which an average of the curve would not.
    """
    if kept not in analysis.refits:
        study = margin(analysis.study, kept)
        if analysis.method.smooths:
            with noting(silent=True):
                found = again(analysis, study)
        else:
            found = replace(analysis.in_closed_form(), study=study, whole=analysis)
        if len(analysis.refits) * study.n > _MOST_ROWS_KEPT:
            analysis.refits.clear()
        analysis.refits[kept] = found
    return analysis.refits[kept]


def curves_of(
    analysis: Analysis, targets: Sequence[Target], units: Units | None = None
) -> list[Curve]:
    outcome, found = analysis.study.outcome, []
    if analysis.whole is not None:
        each = zip(curves_of(analysis.whole, targets), targets, strict=True)
        return [
            Margin(*common_fields(analysis, curve.link), analysis, None, units, target)
            for curve, target in each
        ]
    outcome.require(analysis.study, targets)
    for target in targets:
        for note in outcome.cautions_at(analysis, target):
            warn(note)
        fitted = for_target(analysis, target)
        fitted = fitted if units is None else fitted.in_closed_form()
        found.append(fitted.study.outcome.curve(fitted, target, units))
    return found
