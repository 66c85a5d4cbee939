"""The numbers behind the result of `m_estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxgps._inference.bootstrap import Bootstrap
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.solver.solving import Findings, Shortcut, Solved, refit_stages
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._results.parameter_labels import Layout
from jaxgps._runtime.compiling import Effort, effort_for, unshared
from jaxgps._runtime.devices import Device, find_devices

_FEW_PAIRS = 1000**2


def program_for(
    function: Callable[..., Any], stages: Sequence[Stage], data: OwnData, device: Device = None
) -> Callable[..., Any]:
    """`function`, compiled with as much care as these stages and data repay."""
    paired = any(stage.whole_sample for stage in stages) and len(data.c) ** 2 > _FEW_PAIRS
    effort = Effort.FULL if paired else effort_for(data.rows)
    return unshared(function, device or find_devices(None)[0], effort)


@dataclass(frozen=True)
class StageFit:
    """What was special about a stage's solution. The defaults are a smooth stage's."""

    combination: Any = None  # these three are a `Shortcut`
    gain: Any = None
    errors: Any = None
    hansen: float | None = None
    jacobian: Any = None  # of GMM's equations before they are combined
    jumps: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # marks equations
    shifts: Any = None  # their window
    crossed: bool = False

    @staticmethod
    def of(found: Findings) -> "StageFit":
        combination, gain, errors = found.shortcut
        special: dict[str, Any] = {}
        if combination is not None:
            special |= {"hansen": float(found.hansen), "jacobian": found.jacobian}
        if found.jumps.where.any():
            special |= {"gain": gain, "errors": errors, "crossed": bool(found.crossed)}
            special |= {"jumps": found.jumps.where, "shifts": found.shifts}
        return StageFit(combination, **special)

    @property
    def shortcut(self) -> Shortcut:
        return Shortcut(self.combination, self.gain, self.errors)


@dataclass(frozen=True)
class Stack:
    """A solved stack. Flat arrays follow JAX's order."""

    stages: tuple[Stage, ...]
    fits: tuple[StageFit, ...]
    parts: tuple[Any, ...]  # each stage's fitted parameters
    layout: Layout
    data: OwnData
    theta: np.ndarray
    influence: np.ndarray
    bread: np.ndarray
    covariance: np.ndarray
    bootstrap: Bootstrap | None
    notes: tuple[str, ...] = ()

    @property
    def smooth(self) -> bool:
        return not any(fit.jumps.any() for fit in self.fits)

    def refit(self, rows: Any, c: Any) -> Solved:
        return refit_stages(self.stages, [fit.shortcut for fit in self.fits], self.parts, rows, c)


@dataclass(frozen=True)
class View:
    """A function of a stack's parameters: they themselves, or what `delta` made of them."""

    stack: Stack
    functions: tuple[Callable[[Any], Any], ...]  # applied in this order
    layout: Layout
    value: np.ndarray
    jacobian: np.ndarray
    draws: np.ndarray | None

    def of(self, theta: Any) -> Any:
        for function in self.functions:
            theta = function(theta)
        return theta


def whole_view(stack: Stack) -> View:
    bootstrap = stack.bootstrap
    draws = None if bootstrap is None else bootstrap.theta["flat"][bootstrap.fitted]
    return View(stack, (), stack.layout, stack.theta, np.eye(len(stack.theta)), draws)
