"""`Analysis`: one method's numbers on one study."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxgps._data.margins import for_overlap
from jaxgps._data.study import Study
from jaxgps._diagnostics.support import Support, find_support
from jaxgps._errors import EstimationError
from jaxgps._inference.bootstrap import Bootstrap
from jaxgps._inference.estimate import covariance_root
from jaxgps._inference.linking import Units
from jaxgps._inference.scenarios import Scenarios
from jaxgps._numerics.arrays import Arrays
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._outcomes.outcome import Target
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.devices import Device, find_devices
from jaxgps._runtime.padded.problem import Problem
from jaxgps._runtime.process import one_blas_thread
from jaxgps._stack.estimator import Adjustment, Estimator, Sample

if TYPE_CHECKING:
    from jaxgps._methods.method import Method


@dataclass(frozen=True)
class Analysis:
    """Everything that a fit computed, on the whitened scale."""

    method: Method
    study: Study
    variance: str  # as the user names it
    own: Tree  # the estimator's `rows.own`
    shared: Tree  # and its `sample.shared`
    theta: Arrays  # every parameter of the stack, by block
    covariance: np.ndarray  # of beta
    influence: np.ndarray | None  # rows × beta; None after a bootstrap
    details: Arrays  # as in `Variance`
    adjustment: Adjustment[np.ndarray]
    bootstrap: Bootstrap | None
    notes: tuple[str, ...] = ()  # its warnings
    devices: list[Device] | None = None  # for later readings; never stored, so None in a pickle
    scenarios: tuple[Scenarios | None, ...] = ()  # of a smooth curve, for each predictor
    support_needs_rows: bool = False  # False in a pickle of 0.2.0, which keeps the support it had
    # Whether the curve is a rate of the observed person-time. None was before pickle format 4.
    of_person_time: bool = False
    # For the margin of a curve in more variables, that curve's analysis. It is never stored.
    whole: Analysis | None = None

    @property
    def device(self) -> Device:
        return find_devices(self.devices)[0]

    @property
    def model(self) -> OutcomeModel:
        return self.study.model

    @cached_property
    def estimator(self) -> Estimator:
        return self.method.estimator(self.model, self.study.people())

    @cached_property
    def problem(self) -> Problem:
        problem = Problem.of(self.study, self.estimator, self.own, self.shared)
        return replace(problem, devices=self.devices)

    @property
    def draws(self) -> np.ndarray | None:
        return None if self.bootstrap is None else self.bootstrap.draws

    @property
    def closed_variance(self) -> str:
        """The fit's own, or after a bootstrap the method's robust one."""
        return self.method.robust_variance if self.bootstrap else self.variance

    @property
    def zero_apart(self) -> bool:
        """Whether no dose is shown apart from the amounts, as it is for a curve in one variable."""
        study = self.study
        apart = self.estimator.density.two_part or study.heap_at_zero or study.jumps_at_zero
        return apart and not study.joint

    @cached_property
    def support(self) -> Support:
        with one_blas_thread():
            return find_support(self.study_for_overlap, self.support_needs_rows)

    @property
    def study_for_overlap(self) -> Study:
        """The study without any offset, unless the curve's population is the person-time."""
        study = for_overlap(self.study)
        if self.of_person_time or study.rows.offset is None:
            return study
        return replace(study, rows=study.rows._replace(offset=None))

    def knowing(self, support: Support) -> Analysis:
        """Itself, with the `support` that was found meanwhile."""
        vars(self)["support"] = support
        return self

    @property
    def outcome_weights(self) -> np.ndarray:
        """Each row's weight in the outcome's equations, with those of sampling and dropout."""
        study, own = self.study, self.adjustment.weights
        weights = study.c * (1 if own is None else own)
        if study.rows.followed is None:
            return weights
        return weights * study.rows.followed / study.chance_of_outcome

    @property
    def population_weights(self) -> np.ndarray:
        """Each row's weight in the population of the curve, which for a rate may be person-time."""
        study = self.study
        unequal = self.of_person_time and study.person_time_varies
        return study.population_weights if unequal else study.c

    @property
    def relative_time(self) -> np.ndarray:
        """Each row's weight in that population over its case weight. It is one, but for a rate."""
        return self.population_weights / self.study.c

    @cached_property
    def asked(self) -> set[Target]:
        """The targets that have been read, which `Fit.save` then keeps."""
        return set()

    @cached_property
    def refits(self) -> dict[Hashable, Analysis]:
        """Those that other targets have needed, or the tests of a smooth curve."""
        return {}

    @cached_property
    def closed_form(self) -> tuple[np.ndarray | None, Arrays]:
        """Influence values, if they can be had, and details. A bootstrap puts them off till now."""
        if self.influence is not None:
            return self.influence, self.details
        found = self.problem.on().variance_of(self.method.robust_variance, self.theta)
        return None if found.status else found.influence, found.details

    def in_closed_form(self) -> Analysis:
        if self.bootstrap is None:
            return self
        robust, influence = self.method.robust_variance, self.closed_form[0]
        return replace(self, variance=robust, bootstrap=None, influence=influence)

    @cached_property
    def uncorrected(self) -> np.ndarray | None:
        """The influence values without any correction for leverage."""
        if (plain := self.estimator.without_corrections()) == self.estimator:
            return self.closed_form[0]
        programs = replace(self.problem, estimator=plain).on()
        return programs.variance_of(self.method.robust_variance, self.theta).influence

    @cached_property
    def _allowances(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The estimator's own, and any other that it has for a curve's shape."""
        for_shape = self.estimator.allowance_for_shape(cast(Sample, self.problem.sample))
        return self.problem.allowance(), for_shape

    def root(self, units: Units | None = None) -> np.ndarray:
        """Of beta's covariance; with `units`, in a column for each sampled unit."""
        return (
            covariance_root(self.covariance)
            if units is None
            else self._in(units, self._allowances[0])
        )

    def root_for_shape(self, units: Units | None = None) -> np.ndarray | None:
        """The same for a test or an extreme, if that differs."""
        usual, other = self._allowances
        if usual is None or other is None:
            return None
        if units is not None:
            return self._in(units, other)
        return covariance_root(self.covariance - usual @ usual.T + other @ other.T)

    def _in(self, units: Units, allowance: np.ndarray | None) -> np.ndarray:
        if (influence := self.closed_form[0]) is None:
            raise EstimationError("This fit has no closed-form variance, so no influence values.")
        return units(influence, allowance)
