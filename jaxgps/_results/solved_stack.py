"""The numbers behind the result of `m_estimate`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgps._core.linearize import RowFunction
from jaxgps._core.stages import solve_stages
from jaxgps._frames.own_data import OwnData
from jaxgps._results.parameter_labels import Layout
from jaxgps._runtime.bootstrap import Bootstrap


@dataclass(frozen=True)
class Stack:
    """A solved stack. Flat arrays follow JAX's order."""

    stages: tuple[RowFunction, ...]
    parts: tuple[Any, ...]  # each stage's fitted parameters
    layout: Layout
    data: OwnData
    theta: np.ndarray
    influence: np.ndarray
    bread: np.ndarray
    covariance: np.ndarray
    bootstrap: Bootstrap | None
    notes: tuple[str, ...] = ()

    def solve(self, rows: Any, c: Any) -> Any:
        return solve_stages(self.stages, self.parts, rows, c)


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
