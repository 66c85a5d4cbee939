"""Explaining why a user's equations could not be solved, or why their solution is in doubt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgps._errors import EstimationError, InputError, listing, warn
from jaxgps._inference.linearize import flatten
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.equations import stage_name
from jaxgps._mestimation.solver import jaxprs
from jaxgps._mestimation.solver.solving import Analysed, Findings
from jaxgps._mestimation.solver.stage import Equations, Stage, merge, positions
from jaxgps._numerics.status import Status
from jaxgps._results.parameter_labels import Layout

_FEW_UNITS = 8
_FALSE_ROOTS = (
    "Redescending equations, such as Tukey's biweight, have such false roots. Start from a "
    "least-squares or Huber fit, and check that the tuning constant suits the residuals' scale."
)


def _null_columns(jacobian: np.ndarray) -> np.ndarray:
    """Marks the parameters that can move without changing the equations."""
    for _ in range(12):
        for axis in (0, 1):
            sizes = np.abs(jacobian).max(axis, keepdims=True)
            jacobian = jacobian / np.sqrt(np.where(sizes > 0, sizes, 1))
    _, sizes, directions = np.linalg.svd(jacobian)
    return np.linalg.norm(directions[sizes <= 1e-11 * sizes[0]], axis=0) > 1e-4


@dataclass(frozen=True)
class _Failure:
    stages: Sequence[Stage]
    starts: Sequence[Any]
    data: OwnData
    layout: Layout
    i: int  # the stage that failed
    end: np.ndarray
    found: Findings

    @property
    def name(self) -> str:
        return stage_name(self.i, len(self.stages))

    @property
    def own(self) -> np.ndarray:
        return positions(self.starts)[self.i]

    @property
    def start(self) -> np.ndarray:
        point = self.end.copy()
        point[self.own] = np.asarray(flatten(merge(self.starts)))[self.own]
        return point

    @property
    def square(self) -> bool:
        return len(self.found.jacobian) == len(self.own)

    def stopped(self) -> str:
        labels = self.layout.named(self.own)
        values = dict(zip(self.layout.labels, self.end[self.layout.order], strict=True))
        return ", ".join(f"{label} = {values[label]:.4g}" for label in labels[:8])

    def stray_index(self) -> InputError:
        traced = self.stages[self.i].traced(self.starts, self.i, self.data.rows)
        reads = filter(jaxprs.clamps, jaxprs.operations(traced.jaxpr))
        shapes = " or ".join(sorted({str(eqn.invars[0].aval.shape) for eqn in reads}))  # type: ignore[attr-defined]
        return InputError(
            f"{self.name} uses an index that is out of range for an array of shape {shapes}, in "
            f"{self.found.strays:,} rows. JAX would read the nearest entry instead. Indices start "
            "at 0: correct the index, or give init more values."
        )

    def not_finite(self, values: np.ndarray, what: str) -> str | None:
        bad = ~np.isfinite(values)
        if not bad.any():
            return None
        rows = bad.any(1)
        gaps = [
            jax.tree_util.keystr(path, simple=True) or "data"
            for path, leaf in jax.tree.leaves_with_path(self.data.rows)
            if (~np.isfinite(leaf[rows])).reshape(rows.sum(), -1).any(1).mean()
            > (0 if self.stages[self.i].whole_sample else 0.5)
        ]
        cure = "Start from other values, or guard the logarithm, root or division."
        if gaps:
            cure = f"Those rows have missing or infinite {listing(gaps)}: drop or fill them."
        whose = listing(self.layout.named(self.own[bad.any(0)])) if self.square else self.name
        return (
            f"The {what} for {whose} are NaN or infinite in {rows.sum():,} rows (the "
            f"first: {listing(self.data.index[rows].tolist(), 3)}). {cure}"
        )

    def unidentified(self, equations: Equations) -> list[str]:
        """A bad start makes the bread singular at one point; a redundant parameter, everywhere."""
        local = equations.of(jnp.asarray(self.end), self.own)

        @jax.jit
        def slopes(x: Any, reach: float) -> Any:
            exact = jax.jacfwd(local.mean)(x)
            if not self.stages[self.i].may_jump:
                return exact
            # Autodiff sees no slope in a step.
            shifts = reach * np.eye(len(x))
            secants = jax.vmap(lambda shift: local.mean(x + shift) - local.mean(x - shift))(shifts)
            return jnp.where(exact.any(0), exact, secants.T / (2 * reach))

        rng, null, seen = np.random.default_rng(0), np.ones(len(self.own), bool), False
        for centre in (self.end[self.own], self.start[self.own], 0):
            for spread in (1e-6, 1e-2, 1, 100):
                point = centre + spread * rng.uniform(0.5, 1.5, len(self.own))
                if np.isfinite(jacobian := np.asarray(slopes(point, 1e3 * spread))).all():
                    null, seen = null & _null_columns(jacobian), True
        return self.layout.named(self.own[null & seen])

    def cause(self) -> str:
        found, data = self.found, self.data
        equations = self.stages[self.i].on(self.starts, self.i, data.rows, data.c)
        sloped = jax.jit(lambda x: jax.jvp(equations.values, (x,), (np.ones(len(x)),)))
        values, slopes = jax.device_get(sloped(self.end))
        if message := self.not_finite(values, "equations"):
            return message
        if message := self.not_finite(slopes, "derivatives of the equations"):
            return message
        if found.heaped:
            return (
                f"The solution ({self.stopped()}) sits on a step that many rows take at once, as "
                "the median of discrete data does. It has no standard error there. Estimate the "
                "share of rows at or below that value instead, or jitter the data."
            )
        if np.isinf(found.leak):
            return f"{self.name} must multiply each row's term by its weight, and does not."
        if not values.any() and not slopes.any():
            return (
                f"No row contributes at {self.stopped()}: every equation is zero there, with no "
                f"slope. The starting values are too far off. {_FALSE_ROOTS}"
            )
        if found.starved and found.converged:
            return (
                f"The only root found ({self.stopped()}) rests on {found.support.rows} of "
                f"{len(data.c):,} rows, so the starting values are too far off. {_FALSE_ROOTS}"
            )
        if names := self.unidentified(equations):
            return (
                f"The bread is singular wherever it was tried: the equations do not identify "
                f"{listing(names)}. Other starting values will not help. Remove a redundant "
                "parameter, and centre covariates that lie far from zero."
            )
        if not found.independent and found.converged:
            return (
                "GMM cannot weight the equations, since their covariance is singular. Drop any "
                "that is a combination of the others, move any that reads no data to a later "
                "stage, and keep them fewer than the clusters."
            )
        if found.status == Status.OK:
            return "The covariance is too large for a float. Rescale the data."
        return (
            f"The solver did not converge from these starting values, and stopped at "
            f"{self.stopped()}. No parameter is redundant, so give better starting values, or "
            "solve in stages. Or the equations have no solution, as under separation."
        )


def explain_stack(
    stages: Sequence[Stage],
    starts: Sequence[Any],
    data: OwnData,
    layout: Layout,
    found: Analysed,
    contrasts: Sequence[str],
) -> InputError:
    i = next((i for i, each in enumerate(found.stages) if each.status), len(stages) - 1)
    end = np.asarray(flatten(found.theta))
    failure = _Failure(stages, starts, data, layout, i, end, found.stages[i])
    if failure.found.strays:
        return failure.stray_index()
    surplus = f" {failure.name} has more equations than parameters ({contrasts[i]}): GMM was used."
    return EstimationError(failure.cause() + ("" if failure.square else surplus))


def warn_of_doubts(found: Analysed, n: int) -> None:
    for i, each in enumerate(found.stages):
        name = stage_name(i, len(found.stages))
        if each.support.share < 0.25 and not each.crossed:
            warn(
                f"Only {each.support.rows:,} of {n:,} rows contribute to the root of {name}, so "
                f"it may not be the one you want. {_FALSE_ROOTS}"
            )
        if each.crossed and each.jumps.units < _FEW_UNITS:
            warn(
                f"A step in {name} rests on about {each.jumps.units:.0f} rows or clusters, as an "
                "extreme quantile does, so its standard error is likely too small. Choose a less "
                "extreme quantile, or model the tail."
            )
        if each.jumps.tied > 0.3:
            warn(
                f"{name} has a step that many rows take at once, as tied or coarsely rounded data "
                "do, within three standard errors of the estimate. The standard errors assume "
                "continuous data, and may be far off. Jitter the data, or smooth the step."
            )
        if each.leak > 1e-6:
            warn(
                f"{name} depends on rows whose weight is zero, so its standard errors leave out "
                "part of each row's influence. Use the weights in every sum and mean over rows, "
                "such as those over a risk set."
            )
