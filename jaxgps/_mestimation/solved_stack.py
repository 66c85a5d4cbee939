"""The numbers behind the result of `m_estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from jax import Array

from jaxgps._inference.bootstrap import Bootstrap
from jaxgps._inference.linearize import flatten
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.solver.solving import Solved, StageReport, WarmStart, refit_stages
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._results.parameter_labels import Layout
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import Effort, effort_for, unshared
from jaxgps._runtime.devices import Device, find_devices

Result = TypeVar("Result")

_FEW_PAIRS = 1000**2  # of rows; with more, optimizing whole-sample equations pays (a judgement)


def program_for(
    function: Callable[..., Result],
    stages: Sequence[Stage],
    data: OwnData,
    device: Device | None,
) -> Callable[..., Result]:
    """`function`, compiled with as much care as these stages and data repay."""
    paired = any(stage.whole_sample for stage in stages) and len(data.c) ** 2 > _FEW_PAIRS
    effort = Effort.FULL if paired else effort_for(data.rows)
    return unshared(function, find_devices(device)[0], effort)


@dataclass(frozen=True)
class StageFit:
    """What was special about a stage's solution. The defaults are a smooth stage's.

    Pickles hold these fields by name.
    """

    combination: Array | None = None  # for GMM: turns the equations into one for each parameter
    gain: Array | None = None  # for equations that jump: the inverse bread
    errors: Array | None = None  # and the standard errors
    hansen: float | None = None  # GMM's J statistic
    jacobian: Array | None = None  # of GMM's equations before they are combined
    jumps: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # marks equations
    shifts: Array | None = None  # their window
    crossed: bool = False  # the solution is a zero-crossing, not a root

    @staticmethod
    def of(found: StageReport) -> "StageFit":
        fit = StageFit()
        if found.combination is not None:
            fit = StageFit(found.combination, hansen=float(found.hansen), jacobian=found.jacobian)
        if not found.jumps.where.any():
            return fit
        return replace(
            fit,
            gain=found.inverse_bread,
            errors=found.errors,
            jumps=np.asarray(found.jumps.where),
            shifts=found.shifts,
            crossed=bool(found.crossed),
        )


@dataclass(frozen=True)
class Stack:
    """A solved stack. Flat arrays follow JAX's order."""

    stages: tuple[Stage, ...]  # in the order in which they were solved
    fits: tuple[StageFit, ...]  # one for each
    parts: tuple[Tree, ...]  # each stage's fitted parameters
    layout: Layout  # their labels
    data: OwnData  # the rows used
    theta: np.ndarray  # the same, in one vector
    influence: np.ndarray  # rows × parameters, before the case weights
    bread: np.ndarray  # the mean of −∂psi/∂theta
    covariance: np.ndarray  # the linearized one, even after a bootstrap
    bootstrap: Bootstrap | None  # the replicates, if there was one
    notes: tuple[str, ...] = ()  # the warnings given while fitting
    device: Device | None = None  # for later readings; never stored

    @property
    def smooth(self) -> bool:
        return not any(fit.jumps.any() for fit in self.fits)

    def refit(self, rows: Tree, c: Array) -> Solved:
        starts = [WarmStart(fit.combination, fit.gain, fit.errors) for fit in self.fits]
        return refit_stages(self.stages, starts, self.parts, rows, c)


@dataclass(frozen=True)
class View:
    """A function of a stack's parameters: they themselves, or what `delta` made of them."""

    stack: Stack  # the fit
    derived: bool  # by `delta`, whose function is not kept, since what it reads may change
    layout: Layout  # the labels of the result
    value: np.ndarray  # that result at the estimate, flat
    jacobian: np.ndarray  # its derivative in the stack's parameters
    draws: np.ndarray | None  # its value in each bootstrap replicate that was fitted

    def of(self, theta: Tree) -> Tree:
        """The result at other parameters, to first order."""
        if not self.derived:
            return theta
        return self.layout.tree(self.value + self.jacobian @ (flatten(theta) - self.stack.theta))


def whole_view(stack: Stack) -> View:
    """The parameters themselves."""
    bootstrap = stack.bootstrap
    draws = None if bootstrap is None else bootstrap.theta["flat"][bootstrap.fitted]
    return View(stack, False, stack.layout, stack.theta, np.eye(len(stack.theta)), draws)
