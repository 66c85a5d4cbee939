"""Solving a user's own stack of estimating equations, one stage after another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxgps._inference.linearize import RowFunction
from jaxgps._inference.sampling import Sampling
from jaxgps._mestimation.solver import crossings, jaxprs
from jaxgps._mestimation.solver.chain import Link
from jaxgps._mestimation.solver.contributions import Support, support
from jaxgps._mestimation.solver.jumps import Jumps, find_jumps
from jaxgps._mestimation.solver.roots import find_root
from jaxgps._mestimation.solver.stage import FADING, Equations, Stage, merge, positions
from jaxgps._mestimation.solver.windows import over_windows
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._runtime.blocks import Tree

# Operations with a pole or a limited domain, past which Newton's steps can carry a parameter.
_BOUNDED = {"div", "sqrt", "rsqrt", "log", "log2", "log1p", "lgamma", "digamma", "tan", "atan"}


class Means(NamedTuple):
    """What to try when Newton's method and autodiff are not enough. Each takes time to compile."""

    detours: bool = True
    windows: bool = True
    crossings: bool = True  # these need windows

    @staticmethod
    def in_advance(traces: Sequence[ClosedJaxpr]) -> Means:
        """For when there is no second try. Polynomial and logistic stacks seldom need a detour."""
        steps = any(jaxprs.PARAMETERS in jaxprs.reaching_steps(each) for each in traces)
        return Means(steps or any(jaxprs.uses(each, FADING | _BOUNDED) for each in traces))


class Shortcut(NamedTuple):
    """What a refit takes over from the fit of a stage."""

    combination: Any = None  # for GMM: turns the equations into one for each parameter
    gain: Any = None  # for equations that jump: the inverse bread
    errors: Any = None


class Findings(NamedTuple):
    """How a stage fared."""

    status: Array
    converged: Array
    regular: Array
    jacobian: Float[Array, "equations params"]
    shortcut: Shortcut
    support: Support
    jumps: Jumps
    shifts: Any  # the window, if there was a need to look for one
    crossed: Array  # the solution is a crossing, not a root
    hansen: Array
    independent: Array  # GMM's equations have a regular covariance
    strays: Array  # rows whose equations read an index out of range
    leak: Array  # how much rows with no weight move whole-sample sums; infinite if none is used

    @property
    def starved(self) -> Any:
        """The root rests on hardly more rows than it has parameters."""
        few = self.support.rows <= 3 * len(self.shortcut.errors)
        return few & (self.support.share < 0.25) & ~self.crossed

    @property
    def heaped(self) -> Any:
        """The solution sits on one large step, where there is no slope to estimate."""
        return self.crossed & (self.jumps.tied > 0.7)


class Analysed(NamedTuple):
    theta: Tree
    status: Array
    influence: Float[Array, "n params"]
    bread: Float[Array, "params params"]
    covariance: Float[Array, "params params"]
    stages: list[Findings]


@jax.custom_jvp
def _moved(root: Array, crossing: Array, crossed: Array) -> Array:
    """A crossing has no derivative, and NaN is safer than the zero that autodiff would give."""
    return jnp.where(crossed, crossing, root)


@_moved.defjvp
def _moved_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _moved(*primals), tangents[0] * jnp.where(primals[2], jnp.nan, 1)


def _analyse_stage(
    link: Link, theta: Array, may_jump: bool, means: Means, solve: bool
) -> tuple[Array, Array, Findings]:
    equations, own, no = link.equations, link.own, jnp.array(False)
    start, local, slopes = theta[own], equations.of(theta, own), jax.jacfwd(equations.mean)
    whitener: Any = None
    independent, converged = ~no, ~no
    if solve:
        x, converged, _ = find_root(local, start, means.detours)
        theta = theta.at[own].set(x)
    if not link.square:
        whitener, independent = link.whitener(theta, slopes(theta))
        x, again, _ = find_root(local.combined(whitener), theta[own], means.detours)
        theta, converged = theta.at[own].set(x), converged & again
    jacobian = slopes(theta)
    gain, regular = link.gain(jacobian, whitener)
    rests_on = support(local, *lax.stop_gradient((start, theta[own], jacobian[:, own])))

    jumps, shifts, crossed, solved = Jumps.none(link.width), None, no, converged & regular
    fixed = lax.stop_gradient((theta, jacobian, gain, whitener))
    if may_jump and not means.windows:
        jumps = lax.stop_gradient(find_jumps(equations, *fixed[:2], link.root(*fixed[:3]), False))
        jumps = jumps._replace(where=jumps.where & solved)
    if may_jump and means.windows:
        unsolved = means.crossings and ~solved
        found = over_windows(link, lax.stop_gradient(start), fixed[0], *fixed[2:], unsolved)
        jumps, shifts, jumped = found.jumps, found.shifts, found.jumps.where.any()
        crossed = jumped & (unsolved | (not link.square)) & solve
        theta = theta.at[own].set(_moved(theta[own], found.theta[own], crossed))
        converged = jnp.where(crossed, found.settled & (found.drift < 0.7), converged)
        jacobian = slopes(theta) + jnp.where(jumped, found.hidden, 0)
        if not link.square:
            whitener = jnp.where(jumped, found.whitener, whitener)
            independent = jnp.where(jumped, link.whitener(theta, jacobian)[1], independent)
        gain, regular = link.gain(jacobian, whitener)

    influence = link.influence(theta, jacobian, gain)
    errors = jnp.linalg.norm(link.totals(lax.stop_gradient(influence[:, own])), axis=0)
    shortcut, hansen = Shortcut(None, gain, errors), jnp.zeros(())
    if whitener is not None:
        combination = -(whitener @ jacobian[:, own]).T @ whitener / len(equations.c)
        shortcut = shortcut._replace(combination=combination)
        hansen = ((whitener @ equations.mean(theta)) ** 2).sum()
    status = first_failure(
        unless(converged, Status.NOT_CONVERGED),
        unless(regular & independent, Status.SINGULAR_BREAD),
    )
    facts = rests_on, jumps, shifts, crossed, hansen, independent, jnp.array(0), jnp.zeros(())
    return theta, influence, Findings(status, converged, regular, jacobian, shortcut, *facts)


def _leak(bind: Callable[..., Equations], theta: Array, rows: Tree, c: Array) -> Array:
    """Give every other row no weight, and see whether replacing those rows changes the sums."""
    kept = np.arange(len(c)) // 2 * 2
    half = jnp.where(kept == np.arange(len(c)), c, 0)
    # Whole numbers may be positions in the sample, such as an order.
    copies = jax.tree.map(lambda v: jnp.asarray(v)[kept] if v.dtype.kind == "f" else v, rows)
    change = bind(rows, half).mean(theta) - bind(copies, half).mean(theta)
    spread = jnp.ptp(bind(rows, c).values(theta), axis=0) / len(c) ** 0.5
    leak = jnp.where(spread > 0, jnp.nan_to_num(jnp.abs(change) / spread), 0).max()
    return jnp.where(spread.any(), leak, jnp.inf)


def _as_stage(stage: Stage | RowFunction, parts: Sequence[Tree], i: int, rows: Tree) -> Stage:
    if isinstance(stage, Stage):
        return stage
    return Stage(stage).knowing(Stage(stage).traced(parts, i, rows))


def analyse_stages(
    stages: Sequence[Stage | RowFunction],
    starts: Sequence[Tree],
    rows: Tree,
    c: Array,
    sampling: Sampling,
    means: Means = Means(),  # noqa: B008
    solve: bool = True,
) -> Analysed:
    """Stages may be bare functions of one row. Without `solve`, `starts` are the solution."""
    theta, unravel = ravel_pytree(merge(starts))
    influence, bread = jnp.zeros((len(c), len(theta))), jnp.zeros((len(theta),) * 2)
    findings = []
    for i, own in enumerate(positions(starts)):
        stage = _as_stage(stages[i], starts, i, rows)

        def bind(*data: Any, stage: Stage = stage, i: int = i) -> Equations:
            return stage.on(starts, i, *data)

        equations = bind(rows, c)
        count = jax.eval_shape(equations.mean, theta).size
        link = Link(equations, own, count, influence, sampling.cluster)
        theta, influence, found = _analyse_stage(link, theta, stage.may_jump, means, solve)
        combination = found.shortcut.combination
        bread = bread.at[own].set(-found.jacobian if link.square else -combination @ found.jacobian)
        fixed = lax.stop_gradient(theta)
        if stage.may_stray:
            plain, strict = (bind(rows, c, r).values(fixed) for r in (None, jaxprs.spoiling_strays))
            differs = ~(jnp.abs(plain - strict) <= 1e-9 * jnp.nanmax(jnp.abs(plain), 0))
            found = found._replace(strays=((differs & jnp.isfinite(plain)).any(1) & (c > 0)).sum())
        if stage.whole_sample:
            found = found._replace(leak=lax.stop_gradient(_leak(bind, fixed, rows, c)))
        usable = ~found.starved & ~found.heaped & (found.strays == 0) & jnp.isfinite(found.leak)
        status = first_failure(found.status, unless(usable, Status.NOT_CONVERGED))
        findings.append(found._replace(status=status))
    spread = sampling.covariance(influence, c)
    status = first_failure(
        *(found.status for found in findings), unless(jnp.isfinite(spread).all(), Status.NOT_FINITE)
    )
    return Analysed(unravel(theta), status, influence, bread, spread, findings)


def refit_stages(
    stages: Sequence[Stage],
    shortcuts: Sequence[Shortcut],
    fitted: Sequence[Tree],
    rows: Tree,
    c: Array,
) -> Solved:
    """Solve again from the fitted parameters, with other case weights or data."""
    theta, unravel = ravel_pytree(merge(fitted))
    statuses = []
    for i, own in enumerate(positions(fitted)):
        local = stages[i].on(fitted, i, rows, c).of(theta, own)
        combination, gain, errors = shortcuts[i]
        if gain is not None:
            x, converged = crossings.settle(local, theta[own], gain, errors, 1e-4)
            regular = converged
        else:
            local = local if combination is None else local.combined(combination)
            x, converged, regular = find_root(local, theta[own], detours=False)
        theta = theta.at[own].set(x)
        statuses += [
            unless(converged, Status.NOT_CONVERGED),
            unless(regular, Status.SINGULAR_BREAD),
        ]
    return Solved(unravel(theta), first_failure(*statuses))


class Solved(NamedTuple):
    """The result of `solve`. `params` means nothing unless `status` is zero."""

    params: Tree
    status: Array
