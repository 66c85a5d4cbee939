"""Explaining why a user's equations could not be solved, or why their solution is in doubt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxgps._errors import EstimationError, InputError, listing, warn
from jaxgps._inference.linearize import flatten
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.equations import stage_name
from jaxgps._mestimation.solver import jaxprs
from jaxgps._mestimation.solver.solving import NARROW_SUPPORT, Analysed, StageReport
from jaxgps._mestimation.solver.stage import Equations, Stage, merge, positions
from jaxgps._numerics.linalg import EQUILIBRATION_SWEEPS
from jaxgps._numerics.status import Status
from jaxgps._results.parameter_labels import Layout
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.tracing import is_traced

# Thresholds for warnings, which are judgements.
_FEW_UNITS = 8  # the effective number of rows or clusters behind a step
_PARTLY_TIED = 0.3  # the share of an equation's jumps at one point
_ZERO_WEIGHT_EFFECT = 1e-6  # more than rounding
# A singular value this far below the largest is rounding, and so is a smaller part in its vector.
_NULL_VALUE, _NULL_PART = 1e-11, 1e-4
_PROBES = (1e-6, 1e-2, 1, 100)  # distances at which to try the bread, since units are unknown
_SECANT_REACH = 1e3  # times that distance, so as to span some steps
_FALSE_ROOTS = (
    "Redescending equations, such as Tukey's biweight, have such false roots. Start from a "
    "least-squares or Huber fit, and check that the tuning constant suits the residuals' scale."
)
_SMOOTH_PENALTY = "Leave the penalty out, or use a smooth one, such as a ridge's."
# Where to look for a step: within so many standard errors, or failing that so near, relatively.
_STEP_REACH, _ON_A_STEP = 5, 1e-4


def _steps_alone(
    stage: Stage,
    starts: Sequence[Tree],
    i: int,
    data: OwnData,
    theta: Array | np.ndarray,
    found: StageReport,
    widely: Array,
) -> bool:
    """Whether a step that reads no data lies at `theta`, or if `widely` near it."""
    if not stage.may_jump:
        return False
    own, reach = positions(starts)[i], np.zeros(len(theta))
    reach[own] = _ON_A_STEP * (np.abs(theta[own]) + _ON_A_STEP)
    reach[own] += _STEP_REACH * np.nan_to_num(found.errors, posinf=0) * bool(widely)
    reach *= 1 + np.sin(np.arange(len(theta))) / 2  # unequal, so that differences move too
    batch = jax.tree.map(lambda v: np.ones((1, *v.shape), v.dtype), stage.data_shapes(data.rows))

    def sides(x: np.ndarray) -> list[Array]:
        seen: list[Array] = []

        def note(eqn: JaxprEqn, inputs: list[Array], bind: Callable[..., list[Array]]) -> Tree:
            outputs = bind(*inputs)
            # Only what reads the data is traced by the `vmap`.
            seen.extend(v for v in outputs if jaxprs.is_step(eqn) and not is_traced(v))
            return outputs

        function = jaxprs.rewritten(stage.flat(starts, i), note)
        jax.vmap(lambda *given: function(x, *given))(*batch)
        return seen

    return not all(map(np.array_equal, *(sides(np.asarray(theta) + v) for v in (reach, -reach))))


def _null_columns(jacobian: np.ndarray) -> np.ndarray:
    """Marks the parameters that can move without changing the equations."""
    for _ in range(EQUILIBRATION_SWEEPS):
        for axis in (0, 1):
            sizes = np.abs(jacobian).max(axis, keepdims=True)
            jacobian = jacobian / np.sqrt(np.where(sizes > 0, sizes, 1))
    _, sizes, directions = np.linalg.svd(jacobian)
    return np.linalg.norm(directions[sizes <= _NULL_VALUE * sizes[0]], axis=0) > _NULL_PART


@dataclass(frozen=True)
class _Failure:
    """A stack that could not be solved."""

    stages: Sequence[Stage]  # as they were last run
    starts: Sequence[Tree]  # each stage's starting values
    data: OwnData  # the rows used
    layout: Layout  # the parameters' labels
    i: int  # the stage that failed
    end: np.ndarray  # all the parameters, where the solver stopped
    found: StageReport  # on that stage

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
    def just_identified(self) -> bool:
        return len(self.found.jacobian) == len(self.own)

    def stopped(self) -> str:
        labels = self.layout.named(self.own)
        values = dict(zip(self.layout.labels, self.end[self.layout.order], strict=True))
        return ", ".join(f"{label} = {values[label]:.4g}" for label in labels[:8])

    def index_error(self) -> InputError:
        traced = self.stages[self.i].traced(self.starts, self.i, self.data.rows)
        reads = filter(jaxprs.clamps_index, jaxprs.operations(traced.jaxpr))
        shapes = " or ".join(sorted({str(jaxprs.shape_of(eqn.invars[0]).shape) for eqn in reads}))
        return InputError(
            f"{self.name} uses an index that is out of range for an array of shape {shapes}, in "
            f"{self.found.out_of_range:,} rows. JAX would read the nearest entry instead. Indices "
            "start at 0: correct the index, or give init more values."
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
        whose = (
            listing(self.layout.named(self.own[bad.any(0)])) if self.just_identified else self.name
        )
        return (
            f"The {what} for {whose} are NaN or infinite in {rows.sum():,} rows (the "
            f"first: {listing(self.data.index[rows].tolist(), 3)}). {cure}"
        )

    def unidentified(self, equations: Equations) -> list[str]:
        """A bad start makes the bread singular at one point; a redundant parameter, everywhere."""
        local = equations.restricted(jnp.asarray(self.end), self.own)

        @jax.jit
        def slopes(x: Array, reach: float) -> Array:
            exact = jax.jacfwd(local.mean)(x)
            if not self.stages[self.i].may_jump:
                return exact
            # Autodiff sees no slope in a step.
            shifts = reach * np.eye(len(x))
            secants = jax.vmap(lambda shift: local.mean(x + shift) - local.mean(x - shift))(shifts)
            return jnp.where(exact.any(0), exact, secants.T / (2 * reach))

        rng, null, seen = np.random.default_rng(0), np.ones(len(self.own), bool), False
        for centre in (self.end[self.own], self.start[self.own], 0):
            for spread in _PROBES:
                point = centre + spread * rng.uniform(0.5, 1.5, len(self.own))
                if np.isfinite(jacobian := np.asarray(slopes(point, _SECANT_REACH * spread))).all():
                    null, seen = null & _null_columns(jacobian), True
        return self.layout.named(self.own[null & seen])

    def cause(self) -> str:
        """The first explanation that holds, from the most specific."""
        found, data = self.found, self.data
        equations = self.stages[self.i].on(self.starts, self.i, data.rows, cast(Array, data.c))
        sloped = jax.jit(lambda x: jax.jvp(equations.values, (x,), (np.ones(len(x)),)))
        values, slopes = jax.device_get(sloped(self.end))
        if message := self.not_finite(values, "equations"):
            return message
        if message := self.not_finite(slopes, "derivatives of the equations"):
            return message
        stage = self.stages[self.i]
        if _steps_alone(stage, self.starts, self.i, data, self.end, found, found.on_point_mass):
            return (
                f"The solution ({self.stopped()}) sits on a step in the parameters alone, as a "
                f"lasso's penalty has at zero. It has no standard error there. {_SMOOTH_PENALTY}"
            )
        if found.on_point_mass:
            return (
                f"The solution ({self.stopped()}) sits on a step that many rows take at once, as "
                "the median of discrete data does. It has no standard error there. Estimate the "
                "share of rows at or below that value instead, or jitter the data."
            )
        if np.isinf(found.zero_weight_effect):
            return f"{self.name} must multiply each row's term by its weight, and does not."
        if not values.any() and not slopes.any():
            return (
                f"No row contributes at {self.stopped()}: every equation is zero there, with no "
                f"slope. The starting values are too far off. {_FALSE_ROOTS}"
            )
        if found.too_few_rows and found.converged:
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


def explain_failure(
    stages: Sequence[Stage],
    starts: Sequence[Tree],
    data: OwnData,
    layout: Layout,
    found: Analysed,
    shapes: Sequence[str],
) -> InputError:
    """The error to raise. `shapes` are from `check_shapes`."""
    i = next((i for i, each in enumerate(found.stages) if each.status), len(stages) - 1)
    end = np.asarray(flatten(found.theta))
    failure = _Failure(stages, starts, data, layout, i, end, found.stages[i])
    if failure.found.out_of_range:
        return failure.index_error()
    surplus = f" {failure.name} has more equations than parameters ({shapes[i]}): GMM was used."
    return EstimationError(failure.cause() + ("" if failure.just_identified else surplus))


def warn_if_unreliable(
    stages: Sequence[Stage], starts: Sequence[Tree], data: OwnData, found: Analysed
) -> None:
    n = len(data.c)
    for i, each in enumerate(found.stages):
        name = stage_name(i, len(found.stages))
        if each.support.share < NARROW_SUPPORT and not each.crossed:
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
        tied = each.jumps.tied > _PARTLY_TIED
        if tied and _steps_alone(stages[i], starts, i, data, flatten(found.theta), each, tied):
            warn(
                f"{name} has a step in the parameters alone, as a lasso's penalty has at zero, "
                "within three standard errors of the estimate. The standard errors may be far "
                f"off. {_SMOOTH_PENALTY}"
            )
        elif tied:
            warn(
                f"{name} has a step that many rows take at once, as tied or coarsely rounded data "
                "do, within three standard errors of the estimate. The standard errors assume "
                "continuous data, and may be far off. Jitter the data, or smooth the step."
            )
        if each.zero_weight_effect > _ZERO_WEIGHT_EFFECT:
            warn(
                f"{name} depends on rows whose weight is zero, so its standard errors leave out "
                "part of each row's influence. Use the weights in every sum and mean over rows, "
                "such as those over a risk set."
            )
