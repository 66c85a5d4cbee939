"""Telling a derivation that is equal only in large samples from one that is wrong.

Any influence function is a combination mᵀpsi of the equations, with mᵀ·bread equal to the
estimate's gradient. A candidate's m is found by regression, and what it leaves over of that
identity gets a Wald test against the bread's sampling error. The test is our own, and its
thresholds are judgements.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxgps._inference.sampling import unit_totals
from jaxgps._mestimation.checks.equivalence import Equivalence, equivalence
from jaxgps._mestimation.checks.mistakes import rms
from jaxgps._mestimation.solved_stack import View, program_for
from jaxgps._mestimation.solver.stage import positions
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import own_settings

_LEVEL = 1e-3  # small, so that a right derivation seldom fails a user's test suite
# A larger gap, relative to the influence values, is not passed however noisy the bread.
_WIDEST = 0.5
_SLACK = 10  # times the check's tolerance, for what passes through the regression
_CONSTANT = 1e-10  # of an equation's terms: with a smaller spread over rows, it reads no data
_COLLINEAR = 1e-7  # for the window's shifts


class LargeSampleResult(NamedTuple):
    """The test of one column."""

    reason: str | None  # why the two can differ in a sample and agree in the limit
    omitted: list[str]  # the parameters that the candidate treats as known
    pvalue: float  # for a candidate's bread that equals autodiff's in expectation
    gap: float  # the root mean square of the difference, relative to the truth's
    equivalence: Equivalence  # of the two standard errors

    @property
    def plausible(self) -> bool:
        return self.pvalue > _LEVEL and self.gap < _WIDEST


def _pvalue(left: np.ndarray, totals: np.ndarray, slack: float) -> float:
    """The Wald test that `left` has expectation zero, given each unit's part in its error."""
    if not np.isfinite(totals).all():
        return 0.0
    _, errors, axes = np.linalg.svd(totals, full_matrices=False)
    z = axes @ left / np.maximum(errors, slack)
    return float(special.chdtrc(max((errors > slack).sum(), 1), z @ z))


class LargeSampleTest:
    """Called with a column of the candidate and of the truth, on the scale of `fit.influence`."""

    def __init__(self, view: View) -> None:
        stack = self._stack = view.stack
        self._output, self._c = view.jacobian[view.layout.order], stack.data.c
        breads: list[np.ndarray] = []
        owners, jumps = [], []
        for own, fit in zip(positions(stack.parts), stack.fits, strict=True):
            breads.append(stack.bread[own] if fit.jacobian is None else -np.asarray(fit.jacobian))
            owners.append(own if fit.jacobian is None else np.full(len(fit.jacobian), -1))
            jumps.append(fit.jumps if fit.jumps.any() else np.zeros(len(breads[-1]), bool))
        # Each equation's slopes, its parameter (none under GMM), and whether it jumps.
        self._bread, self._owner, self._jumps = map(np.concatenate, (breads, owners, jumps))
        self._values = self._run(self._equations)()
        self._slopes_and_curvature = self._run(self._derivatives)

    def _run(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        stack = self._stack
        program = program_for(function, stack.stages, stack.data, stack.device)

        def run(*given: Tree) -> Tree:
            with own_settings(stack.device):
                return jax.device_get(program(stack.data.rows, stack.data.c, stack.theta, *given))

        return run

    def _equations(self, rows: Tree, c: Array, theta: Array) -> Array:
        stages, parts = self._stack.stages, self._stack.parts
        return jnp.hstack([s.on(parts, i, rows, c).values(theta) for i, s in enumerate(stages)])

    def _window(self, m: np.ndarray) -> tuple[Tree, np.ndarray] | None:
        """If there are steps: shifts of theta, and what takes changes along them to slopes."""
        if not (windows := [fit.shifts for fit in self._stack.fits if fit.shifts is not None]):
            return None
        shifts, used = np.asarray(windows[-1]), (m * self._jumps != 0) @ (self._bread != 0)
        units = np.where(shifts.any(0), np.abs(shifts).max(0), 1)
        return shifts, np.linalg.pinv(shifts / units, _COLLINEAR) * (used / units)[:, None]

    def _derivatives(
        self, rows: Tree, c: Array, theta: Array, m: Array, window: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        """Each row's slopes of mᵀpsi, and how the mean of the smooth ones moves with theta."""
        equations = functools.partial(self._equations, rows, c)
        smooth = jax.jacfwd(lambda x: equations(x) @ (m * ~self._jumps))
        slopes, curvature = smooth(theta), jax.jacfwd(lambda x: c @ smooth(x) / c.sum())(theta)

        def change(shift: Array) -> Array:
            return (equations(theta + shift) - equations(theta - shift)) @ (m * self._jumps) / 2

        if window is not None:
            slopes += (window[1] @ jnp.nan_to_num(jax.lax.map(change, window[0]))).T
        return slopes, jnp.nan_to_num(curvature)

    def _combination(self, column: np.ndarray, j: int, slack: float) -> np.ndarray | None:
        """The candidate's m, if it has one. Equations that it does not use get exactly zero."""
        spread = self._values.std(0)
        live = spread > _CONSTANT * np.abs(self._bread) @ np.abs(self._stack.theta)
        design, m = self._values[:, live] / spread[live], np.zeros(len(live))
        # A row that lies exactly on a step may fall on either side of it.
        excused = len(self._stack.theta) * self._jumps.any()
        kept = np.arange(len(column))
        for _ in range(1 + bool(excused)):
            m[live] = np.linalg.lstsq(design[kept], column[kept])[0]
            misses = np.abs(design @ m[live] - column)
            kept = np.argsort(misses)[: len(column) - excused]
        if misses[kept].max() > slack:
            return None
        m[live] = np.where(np.abs(m[live]) > slack, m[live] / spread[live], 0)
        # An equation that reads no data is zero in every row, so its own parameter decides.
        owned = self._owner[~live]
        left = (self._output[j] - m @ self._bread)[owned]
        m[~live] = np.linalg.lstsq(self._bread[np.ix_(~live, owned)].T, left)[0]
        return m

    def _errors(self, m: np.ndarray, off: np.ndarray) -> np.ndarray:
        """What each unit adds to the error of mᵀ·bread in the parameters `off`, in their SDs."""
        stack = self._stack
        if not off.any():
            return np.zeros((stack.data.sampling.units(len(self._c)), 0))
        slopes, curvature = self._slopes_and_curvature(m, self._window(m))
        noise = -(slopes + stack.influence @ curvature.T)[:, off] * stack.influence.std(0)[off]
        noise = (noise - self._c @ noise / len(noise)) * self._c[:, None] / len(noise)
        return unit_totals(noise, stack.data.sampling.cluster)

    def __call__(
        self, candidate: np.ndarray, truth: np.ndarray, j: int, tolerance: float
    ) -> LargeSampleResult | None:
        """None if the candidate is no combination of the equations at all."""
        stack, slack = self._stack, _SLACK * tolerance * rms(truth)
        if not slack or (m := self._combination(candidate / self._c, j, slack)) is None:
            return None
        left, gap = m @ self._bread - self._output[j], rms(candidate - truth) / rms(truth)
        spreads = stack.influence.std(0)
        off, used = np.abs(left) * spreads > slack, m != 0
        terms, errors = (
            stack.influence[:, off] / spreads[off] * self._c[:, None],
            self._errors(m, off),
        )
        totals = [unit_totals(v, stack.data.sampling.cluster) for v in (candidate, truth, terms)]
        sizes = gap, equivalence(totals[0], totals[1], totals[2], errors)
        if not off.any():
            # Two estimates of a weight matrix differ by about √(equations / n).
            if (used & (self._owner < 0)).any() and gap < 2 * np.sqrt(len(m) / len(truth)):
                return LargeSampleResult(
                    "it estimates GMM's weight matrix in another way", [], 1.0, *sizes
                )
            if (used & self._jumps).any():
                return LargeSampleResult(
                    "rows that lie on a step fall on its other side", [], 1.0, *sizes
                )
            return None
        known = np.setdiff1d(np.flatnonzero(off), self._owner[used])
        stepped = (self._bread[used & self._jumps] != 0).any(0)
        reason, omitted = None, []
        if len(known) == off.sum() and not (used & (self._owner < 0)).all():
            omitted = stack.layout.blocks_of(known)
            reason = (
                f"it leaves out the term for {', '.join(omitted)}, whose expectation seems zero"
            )
        elif stepped[np.setdiff1d(np.flatnonzero(off), known)].all() and stepped.any():
            reason = "it has another estimate of the slope of a step"
        return LargeSampleResult(
            reason, omitted, _pvalue((left * spreads)[off], errors, slack), *sizes
        )
