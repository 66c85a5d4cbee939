"""`Method`: how confounding is removed, with its options, its cautions and its words."""

import dataclasses
import itertools
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, cast

import numpy as np

from jaxgps._data.study import Study
from jaxgps._diagnostics.bias import leftover_bias
from jaxgps._errors import InputError
from jaxgps._inference.scenarios import Scenarios
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.flexible.policies import Policy, Shift
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.arrays import Arrays
from jaxgps._numerics.status import Status
from jaxgps._outcomes.averaging import averaged_over_rows
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._outcomes.outcome import Target
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.padded.shapes import avoids_sorting
from jaxgps._stack.estimator import Adjustment, Estimator, Sample

# What estimating each set of parameter blocks adds to the influence values.
StageTerms = dict[tuple[str, ...], np.ndarray]

_VARIANCES = {
    "model": "maximum likelihood, for a correct model",
    "sandwich": "robust; any weights are treated as known",
    "linearized": "allows for every estimation step",
    "pooled_linearized": "robust; the strata are treated as known",
    "pooled_model": "maximum likelihood; the strata are treated as known",
}


_SANDWICH = "a sandwich estimator (Stefanski and Boos 2002)"
_VARIANCES_IN_PROSE = {
    "model": "the likelihood",
    "sandwich": f"{_SANDWICH} that took any weights as known",
    "linearized": f"{_SANDWICH} of all the estimating equations together",
    "pooled_linearized": "each stratum's robust variance, with the strata taken as known",
    "pooled_model": "each stratum's likelihood, with the strata taken as known",
}


class Failure(NamedTuple):
    """A fit that did not succeed, as far as it got."""

    study: Study
    problem: Problem
    status: Status
    theta: Arrays
    adjustment: Adjustment[np.ndarray]


class Posed(NamedTuple):
    study: Study  # with any terms that the method has added
    problem: Problem
    scenarios: tuple[Scenarios | None, ...] = ()  # as in `Analysis`


class Description(NamedTuple):
    """A fit's method in words."""

    prose: str  # how it dealt with confounding, in sentences for a report
    variance: str  # what its closed-form variance allows for
    facts: dict[str, str]  # its own lines in a summary
    remarks: list[str]  # what the coefficients mean, where that is not plain


@dataclass(frozen=True)
class Method:
    """A method with its options chosen. Each field is an option of that name in `OPTIONS`.

    `name`, `variances` and `kernel` must be given; the rest suit a plain smooth stack.
    """

    name: ClassVar[str]
    variances: ClassVar[tuple[str, ...]]  # the default comes first
    robust_variance: ClassVar[str] = "linearized"  # gives the influence values after a bootstrap
    coupled: ClassVar[type[Estimator] | None] = None  # its kernel for a model that couples rows
    adjusts: ClassVar[bool] = True  # for confounding
    # Whether it learns its terms from the data, on the host. It then takes s(), and checks itself
    # for bias in `bias_cautions`.
    smooths: ClassVar[bool] = False
    needs_means: ClassVar[bool] = False  # whether the outcome's model must `take_means`
    takes_joint_curves: ClassVar[bool] = False  # in several exposures, or with a modifier
    whole_stack: ClassVar[bool] = True  # whether `linearize` alone gives the influence values
    lends_equations: ClassVar[bool] = False  # the paper's F and H, to `Fit.equations`

    # Whether its linearized variance allows for leverage. Some methods make it an option.
    leverage_correction = cast(bool | None, True)

    @classmethod
    def option_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @property
    def estimates_weights(self) -> bool:
        """Whether it weights the rows by the inverse of a density that it has fitted."""
        return False

    def stored(self) -> "Method":
        """As a pickle holds it."""
        return self

    def kernel(self, size: int) -> Estimator:
        """The pure estimator for `size` rows."""
        raise NotImplementedError

    def estimator(self, model: OutcomeModel, size: int) -> Estimator:
        """The kernel, for this outcome's model."""
        kernel = self.kernel(size)
        if model.couples_rows and self.coupled is not None:
            kernel = self.coupled(**vars(kernel))
        elif model.couples_rows or (self.needs_means and not model.takes_means):
            raise InputError(model.refusal(self.name))
        return replace(kernel, model=model, histogram=avoids_sorting(size))

    def require_rows(self, n: int, terms: int) -> None:
        """Refuse too few rows for these options."""

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        """The study as the estimator takes it."""
        plain = Problem.of(study, estimator)
        on_host: Tree = plain.sample, plain.c, study.given, np
        return replace(plain, sample=cast(Sample[np.ndarray], estimator.arrange(*on_host)))

    def adapt(self, study: Study, estimator: Estimator) -> Posed:
        """`pose`, for a method that may first add terms to the curve. A resample keeps those."""
        return Posed(study, self.pose(study, estimator))

    def fall_back(self, failure: Failure) -> Problem | None:
        """An easier problem to try instead, if there is one."""
        return None

    def explain(self, failure: Failure) -> str | None:
        """The cause and the cure, where the method knows better than the general message."""
        return None

    def describe(self, analysis: Analysis) -> Description:
        variance = f"{analysis.variance} ({_VARIANCES.get(analysis.variance)})"
        return Description(
            f"Confounding was handled by the method {self.name!r}.", variance, {}, []
        )

    def variance_prose(self, analysis: Analysis) -> str:
        """For a report's methods paragraph."""
        if (bootstrap := analysis.bootstrap) is None:
            source = _VARIANCES_IN_PROSE[analysis.variance]
            if analysis.variance == "linearized" and self.leverage_correction:
                source += ", corrected for leverage (Mancl and DeRouen 2001)"
        elif bootstrap.scales:
            source = f"refits under the survey's {len(bootstrap.scales):,} replicate weights"
        else:
            source = f"{bootstrap.fitted.sum():,} bootstrap resamples (Efron 1979)"
        return f"Standard errors came from {source}."

    def cautions(self, analysis: Analysis) -> list[str]:
        """Why the fit should not be taken at its word. docs/evidence/ has the rates."""
        return []

    def bias_cautions(self, analysis: Analysis, models: WorkingModels, device: Device) -> list[str]:
        """Those that `check=False` skips. The outcome is one number, unless this `smooths`."""
        return leftover_bias(analysis, models, device)

    def shifts(self, analysis: Analysis, target: Target, policies: list[Policy]) -> list[Shift]:
        """The mean now, and its change under each policy.

        These are averages of the curve over the rows' doses, as in quantile g-computation. That
        takes the effects to be the same in people whose doses differ.
        """
        doses = [analysis.study.doses, *(each.doses for each in policies)]
        means, influence, roots = averaged_over_rows(analysis, target, doses)
        changes = zip(*(v[1:] - v[0] for v in (means, influence, roots)), strict=True)
        return [
            Shift(means[0] + analysis.study.outcome_shift, influence[0], roots[0]),
            *itertools.starmap(Shift, changes),
        ]

    def stage_terms(self, analysis: Analysis) -> StageTerms:
        """For a method without `whole_stack`."""
        return {}


@dataclass(frozen=True)
class Correctable(Method):
    """A method whose linearized variance can be corrected for leverage, by the jackknife."""

    leverage_correction: bool | None = None  # None leaves it to the sampling design

    def estimator(self, model: OutcomeModel, size: int) -> Estimator:
        return replace(super().estimator(model, size), jackknife=bool(self.leverage_correction))

    def describe(self, analysis: Analysis) -> Description:
        plain = super().describe(analysis)
        corrected = bool(self.leverage_correction) and analysis.variance == "linearized"
        return plain._replace(variance=plain.variance + ", with leverage correction" * corrected)
