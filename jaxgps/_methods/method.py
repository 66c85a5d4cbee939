"""What every method's description has, and the numbers that it describes."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxgps._data.study import Study
from jaxgps._diagnostics.support import Support, find_support
from jaxgps._errors import InputError
from jaxgps._inference.bootstrap import Bootstrap
from jaxgps._nuisance.densities import any_dose, exposure_units, standardize
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.status import Status
from jaxgps._runtime.blas import one_blas_thread
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.padded.shapes import avoids_sorting, padded
from jaxgps._stack.estimator import Estimator, Sample

Arrays = dict[str, np.ndarray]
# What estimating each set of parameter blocks adds to the influence values.
StageTerms = dict[tuple[str, ...], np.ndarray]

_VARIANCES = {
    "model": "maximum likelihood, for a correct model",
    "sandwich": "robust; any weights are treated as known",
    "linearized": "allows for every estimation step",
    "pooled_linearized": "robust; the strata are treated as known",
    "pooled_model": "maximum likelihood; the strata are treated as known",
}


class Failure(NamedTuple):
    """A fit that did not succeed, as far as it got."""

    study: Study
    problem: Problem
    status: Status
    theta: Arrays
    adjustment: Any


@dataclass(frozen=True)
class Method:
    """A method with its options chosen. Each field is an option of that name in `OPTIONS`.

    `name`, `variances` and `kernel` must be given; the rest suit a plain smooth stack.
    """

    name: ClassVar[str]
    variances: ClassVar[tuple[str, ...]]  # the default comes first
    coupled: ClassVar[type[Estimator] | None] = None  # its kernel for a model that couples rows
    robust_variance: ClassVar[str] = "linearized"  # gives the influence values after a bootstrap
    adjusts: ClassVar[bool] = True  # for confounding
    smooths: ClassVar[bool] = False  # whether it takes s() in the outcome formula
    on_device: ClassVar[bool] = True  # whether `arrange` is all that it needs, as under `vmap`
    checks_itself: ClassVar[bool] = False  # for bias, in `bias_cautions`
    whole_stack: ClassVar[bool] = True  # whether `linearize` alone gives the influence values
    lends_equations: ClassVar[bool] = False  # the paper's F and H, to `Fit.equations`

    @classmethod
    def option_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    def plain_options(self) -> dict[str, Any]:
        """Its options as they are stored."""
        return dict(vars(self))

    def kernel(self, size: int) -> Estimator:
        """The pure estimator for `size` rows."""
        raise NotImplementedError

    def estimator(self, family: Any, size: int) -> Estimator:
        kernel = self.kernel(size)
        if family.couples_rows:
            if self.coupled is None:
                raise InputError(
                    f"method={self.name!r} has no form for a time to an event. For hazard ratios "
                    "use 'stratified', 'balanced' or 'weighted'; for doubly robust risks, "
                    "'flexible'."
                )
            kernel = self.coupled(**vars(kernel))
        return dataclasses.replace(kernel, family=family, histogram=avoids_sorting(size))

    def adapted(self, study: Study) -> Study:
        """With its outcome in the form that the method models."""
        return study

    def corrected(self) -> "Method":
        """With a correction for leverage, unless the user declined it."""
        return self

    @property
    def allows_for_leverage(self) -> bool:
        """In its linearized variance."""
        return True

    def require_rows(self, n: int, terms: int) -> None:
        """Refuse too few rows for these options."""

    def columns(self, study: Study) -> Arrays:
        """What the estimator's `arrange` is given."""
        return study.given

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        """The study as the estimator takes it."""
        plain = standardized(study, estimator)
        sample = estimator.arrange(plain.sample, study.c, self.columns(study), np)
        return dataclasses.replace(plain, sample=sample)

    def fall_back(self, failure: Failure) -> Problem | None:
        """An easier problem to try instead, if there is one."""
        return None

    def explain(self, failure: Failure) -> str | None:
        """The cause and the cure, where the method knows better than the general message."""
        return None

    def facts(self, analysis: "Analysis") -> dict[str, str]:
        """Its own lines in a summary."""
        return {}

    def prose(self, analysis: "Analysis") -> str:
        """How it dealt with confounding, in sentences for a report."""
        return f"Confounding was handled by the method {self.name!r}."

    def describe_variance(self, variance: str) -> str:
        return f"{variance} ({_VARIANCES[variance]})"

    def remarks(self, analysis: "Analysis") -> list[str]:
        """What the coefficients mean, where that is not plain."""
        return []

    def cautions(self, analysis: "Analysis") -> list[str]:
        """Why the fit should not be taken at its word. docs/evidence/ has the rates."""
        return []

    def bias_cautions(self, analysis: "Analysis", reference: WorkingModels) -> list[str]:
        """For a method that `checks_itself`."""
        return []

    def shifts(self, study: Study, policies: list[Any]) -> list[list[Any]]:
        """For the outcome, or each category: the `Shift` of each `Policy`."""
        raise InputError(
            f"method={self.name!r} estimates only the average curve, while a shift depends on how "
            f"the effect differs between people. Use method='flexible', as with "
            f"'{study.formula_with_smooth}'."
        )

    @property
    def dose_limits(self) -> tuple[float, float]:
        """The open interval in which the curve is defined."""
        return -np.inf, np.inf

    @property
    def differentiable(self) -> bool:
        """Whether the estimate is smooth in the case weights, so that a refit can check it."""
        return True

    def stage_terms(self, analysis: "Analysis") -> StageTerms:
        """For a method without `whole_stack`."""
        return {}


@dataclass(frozen=True)
class Correctable(Method):
    """A method whose linearized variance can be corrected for leverage, by the core's jackknife."""

    leverage_correction: bool | None = None  # None leaves it to the sampling design

    def estimator(self, family: Any, size: int) -> Estimator:
        plain = super().estimator(family, size)
        return dataclasses.replace(plain, jackknife=self.allows_for_leverage)

    def corrected(self) -> Method:
        return dataclasses.replace(self, leverage_correction=self.leverage_correction is not False)

    @property
    def allows_for_leverage(self) -> bool:
        return bool(self.leverage_correction)

    def describe_variance(self, variance: str) -> str:
        corrected = self.allows_for_leverage and variance == "linearized"
        return super().describe_variance(variance) + ", with leverage correction" * corrected


def standardized(study: Study, estimator: Estimator) -> Problem:
    """A problem without anything of the estimator's own."""
    units = exposure_units(estimator.density, study.rows.t, study.c, np)
    t: Any = padded(standardize(estimator.density, study.rows.t, units, np), len(study.c))
    rows = study.rows._replace(t=t, dosed=any_dose(estimator.density, study.rows.t))
    return Problem(estimator, Sample(rows, study.sampling), study.c, study.n, units)


@dataclass(frozen=True)
class Analysis:
    """Everything a fit computed, on the whitened scale."""

    method: Method
    study: Study
    problem: Problem
    variance: str
    theta: Arrays
    covariance: np.ndarray
    influence: np.ndarray | None  # padded; None after a bootstrap
    details: Arrays
    adjustment: Any  # an `Adjustment` of NumPy arrays, without the padding
    bootstrap: Bootstrap | None
    notes: tuple[str, ...] = ()

    @property
    def family(self) -> Any:
        return self.problem.estimator.family

    @property
    def closed_variance(self) -> str:
        """The fit's own, or after a bootstrap the method's robust one."""
        return self.method.robust_variance if self.bootstrap else self.variance

    @property
    def zero_apart(self) -> bool:
        """Whether no dose is shown apart from the amounts."""
        study = self.study
        return self.problem.estimator.density.two_part or study.heap_at_zero or study.jumps_at_zero

    @functools.cached_property
    def _support(self) -> Support:
        with one_blas_thread():
            return find_support(self.study)

    @property
    def support(self) -> tuple[float, float]:
        return self._support.low, self._support.high

    @property
    def hard_limits(self) -> list[str]:
        return list(self._support.remarks.values())

    @property
    def outcome_weights(self) -> np.ndarray:
        """Each row's weight in the outcome's equations, with those of sampling and dropout."""
        study, own = self.study, self.adjustment.weights
        weights = study.c[: study.n] * (1 if own is None else own)
        if study.rows.followed is None:
            return weights
        return weights * study.rows.followed[: study.n] / study.chance_of_outcome

    @functools.cached_property
    def at_other_times(self) -> dict[Any, Any]:
        """What has been worked out for a time to an event, by the time and the measure."""
        return {}

    @functools.cached_property
    def with_other_terms(self) -> dict[Any, "Analysis"]:
        """The refits that tests of a smooth curve have needed."""
        return {}

    @functools.cached_property
    def closed_form(self) -> tuple[np.ndarray | None, Arrays]:
        """Influence values, if they can be had, and details. A bootstrap puts them off till now."""
        if self.influence is not None:
            return self.influence[: self.study.n], self.details
        spread = self.problem.on().spread(self.method.robust_variance, self.theta)
        return None if spread.status else spread.influence[: self.study.n], spread.details

    @functools.cached_property
    def uncorrected(self) -> np.ndarray | None:
        """The influence values without any correction for leverage."""
        if (plain := self.problem.estimator.without_corrections()) == self.problem.estimator:
            return self.closed_form[0]
        problem = dataclasses.replace(self.problem, estimator=plain)
        return (
            problem.on().spread(self.method.robust_variance, self.theta).influence[: self.study.n]
        )
