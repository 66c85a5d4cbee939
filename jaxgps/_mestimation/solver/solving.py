"""M-estimation of a user's stack, one stage after another (Stefanski and Boos 2002, Am Stat 56:29).

Each stage is solved with the earlier ones held at their estimates, by two-step GMM if it has more
equations than parameters. The checks that a solution can be used are our own, and their thresholds
are judgements.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxgps._inference.linearize import RowFunction
from jaxgps._inference.sampling import Sampling
from jaxgps._mestimation.solver import jaxprs
from jaxgps._mestimation.solver.contributions import Support, support
from jaxgps._mestimation.solver.discontinuities import Jumps, find_jumps
from jaxgps._mestimation.solver.roots import find_root
from jaxgps._mestimation.solver.sandwich import Sandwich
from jaxgps._mestimation.solver.smoothing import smooth_stage
from jaxgps._mestimation.solver.stage import VANISHING, Equations, Stage, merge, positions
from jaxgps._mestimation.solver.zero_crossing import chord_search
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import usual_settings
from jaxgps._runtime.tracing import wants_derivatives

# Operations with a pole or a limited domain, past which Newton's steps can carry a parameter.
_BOUNDED = {"div", "sqrt", "rsqrt", "log", "log2", "log1p", "lgamma", "digamma", "tan", "atan"}
NARROW_SUPPORT = 0.25  # a root to which a smaller share of the rows contribute is in doubt
_ROWS_PER_PARAMETER = 3  # and with no more rows than this, it is refused
_MOSTLY_TIED = 0.7  # the share of an equation's jumps at one point, above which it has no slope
_UNSTABLE_CHANGE = 0.7  # in the logarithm of a standard error: it still doubles or halves
SAME_VALUE = 1e-9  # relative to an equation's largest
_REFIT_PRECISION = 1e-4  # of a zero-crossing, in standard errors


class Fallbacks(NamedTuple):
    """What to try when Newton's method and autodiff are not enough. Each takes time to compile."""

    restarts: bool = True  # after Levenberg–Marquardt or continuation
    smoothing: bool = True  # slopes over a window, for equations that jump
    zero_crossing: bool = True  # in place of a root; it needs smoothing

    @staticmethod
    def in_advance(traces: Sequence[ClosedJaxpr]) -> Fallbacks:
        """For when there is no second try. Polynomial and logistic stacks seldom need restarts."""
        hard = VANISHING | _BOUNDED
        return Fallbacks(any(jaxprs.has_steps(each) or jaxprs.uses(each, hard) for each in traces))


class WarmStart(NamedTuple):
    """What a refit holds fixed from the fit of a stage."""

    combination: Array | None = None  # for GMM: turns the equations into one for each parameter
    inverse_bread: Array | None = None  # for equations that jump, like the next
    errors: Array | None = None  # the standard errors of the stage's parameters


class StageReport(NamedTuple):
    """How a stage fared."""

    status: Array  # a `Status`
    converged: Array  # the solver met its tolerance
    regular: Array  # the bread can be inverted
    jacobian: Float[Array, "equations params"]  # of the mean, before GMM combines the equations
    combination: Array | None  # for GMM: turns the equations into one for each parameter
    inverse_bread: Array  # with any slopes from the window
    errors: Array  # the standard errors of the stage's parameters
    support: Support  # the rows that contribute to the root
    jumps: Jumps  # the equations that are discontinuous
    shifts: Array | None  # their window, if there was a need to look for one
    crossed: Array  # the solution is a zero-crossing, not a root
    hansen: Array  # the J statistic; zero without GMM
    independent: Array  # GMM's equations have a regular covariance
    out_of_range: Array  # how many rows' equations read an index that is out of range
    zero_weight_effect: Array  # see `_zero_weight_effect`; zero for equations of one row

    @property
    def too_few_rows(self) -> Array:
        """The root rests on hardly more rows than it has parameters."""
        few = self.support.rows <= _ROWS_PER_PARAMETER * len(self.errors)
        return few & (self.support.share < NARROW_SUPPORT) & ~self.crossed

    @property
    def on_point_mass(self) -> Array:
        """The solution sits on one large step, where there is no slope to estimate."""
        return self.crossed & (self.jumps.tied > _MOSTLY_TIED)


class Analysed(NamedTuple):
    """A solved stack. Matrices follow the order of `ravel_pytree(theta)`."""

    theta: Tree  # the estimates
    status: Array  # of the first stage to fail
    influence: Float[Array, "n params"]  # before the case weights
    bread: Float[Array, "params params"]  # the mean of −∂psi/∂theta
    covariance: Float[Array, "params params"]  # under the sampling design
    stages: list[StageReport]  # one for each


class Solved(NamedTuple):
    """The result of `solve`.

    Attributes:
        params: The solution, shaped like `init`. It means nothing unless `status` is zero.
        status: A `Status`, as an array.

    Examples:
        >>> with jax.enable_x64(True):
        ...     mean, status = jaxgps.core.solve(lambda m, y: y - m, 0.0, np.array([1.0, 4.0]))
        ...     print(mean.round(2), status)
        2.5 0
    """

    params: Tree
    status: Array


@jax.custom_jvp
def _solution(root: Array, crossing: Array, crossed: Array) -> Array:
    """A crossing has no derivative, and NaN is safer than the zero that autodiff would give."""
    return jnp.where(crossed, crossing, root)


@_solution.defjvp
@usual_settings()
def _solution_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return _solution(*primals), tangents[0] * jnp.where(primals[2], jnp.nan, 1)


@jax.custom_jvp
def _no_derivative(values: Array, theta: Array, jumped: Array) -> Array:
    """The values. Their derivative is NaN if they rest on a window's slopes, which have none."""
    return values


@_no_derivative.defjvp
@usual_settings()
def _no_derivative_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    poison = jnp.where(primals[2], jnp.nan, 0)
    return _no_derivative(*primals), tangents[0] + poison * tangents[1].sum()


def _status(converged: Array, regular: Array) -> Array:
    return first_failure(
        unless(converged, Status.NOT_CONVERGED), unless(regular, Status.SINGULAR_BREAD)
    )


def _analyse_stage(
    sandwich: Sandwich, theta: Array, may_jump: bool, fallbacks: Fallbacks, solve: bool
) -> tuple[Array, Array, StageReport]:
    """All the parameters and their influence values, with this stage's filled in."""
    equations, own, no = sandwich.equations, sandwich.own, jnp.array(False)
    start, local, slopes = theta[own], equations.restricted(theta, own), jax.jacfwd(equations.mean)
    whitener, independent, converged = None, ~no, ~no
    if solve:
        x, converged, _ = find_root(local, start, fallbacks.restarts)
        theta = theta.at[own].set(x)
    if not sandwich.just_identified:  # GMM's second step
        whitener, independent = sandwich.whitener(theta, slopes(theta))
        x, again, _ = find_root(local.combined(whitener), theta[own], fallbacks.restarts)
        theta, converged = theta.at[own].set(x), converged & again
    jacobian = slopes(theta)
    inverse, regular = sandwich.inverse_bread(jacobian, whitener)
    rests_on = support(local, *lax.stop_gradient((start, theta[own], jacobian[:, own])))

    jumps, shifts, crossed, solved = Jumps.none(sandwich.n_equations), None, no, converged & regular
    fixed = lax.stop_gradient((theta, jacobian, inverse, whitener))
    if may_jump and not fallbacks.smoothing:  # only look, so that the caller can ask for it
        root = sandwich.covariance_root(*fixed[:3])
        jumps = lax.stop_gradient(find_jumps(equations, *fixed[:2], root, thorough=False))
        jumps = jumps._replace(where=jumps.where & solved)
    if may_jump and fallbacks.smoothing:
        unsolved = fallbacks.zero_crossing and ~solved
        found = smooth_stage(sandwich, lax.stop_gradient(start), fixed[0], *fixed[2:], unsolved)
        jumps, shifts, jumped = found.jumps, found.shifts, found.jumps.where.any()
        crossed = jumped & (unsolved | (not sandwich.just_identified)) & solve
        theta = theta.at[own].set(_solution(theta[own], found.theta[own], crossed))
        settled = found.converged & (found.change < _UNSTABLE_CHANGE)
        converged = jnp.where(crossed, settled, converged)
        jacobian = slopes(theta) + jnp.where(jumped, found.jump_slopes, 0)
        if wants_derivatives():
            jacobian = _no_derivative(jacobian, theta, jumped)
        if whitener is not None and found.whitener is not None:
            whitener = jnp.where(jumped, found.whitener, whitener)
            independent = jnp.where(jumped, sandwich.whitener(theta, jacobian)[1], independent)
        inverse, regular = sandwich.inverse_bread(jacobian, whitener)

    influence = sandwich.influence(theta, jacobian, inverse)
    errors = jnp.linalg.norm(sandwich.totals(lax.stop_gradient(influence[:, own])), axis=0)
    combination, hansen = None, jnp.zeros(())
    if whitener is not None:
        combination = -(whitener @ jacobian[:, own]).T @ whitener / len(equations.c)
        hansen = ((whitener @ equations.mean(theta)) ** 2).sum()
    report = StageReport(
        status=_status(converged, regular & independent),
        converged=converged,
        regular=regular,
        jacobian=jacobian,
        combination=combination,
        inverse_bread=inverse,
        errors=errors,
        support=rests_on,
        jumps=jumps,
        shifts=shifts,
        crossed=crossed,
        hansen=hansen,
        independent=independent,
        out_of_range=jnp.array(0),
        zero_weight_effect=jnp.zeros(()),
    )
    return theta, influence, report


def _out_of_range(bind: Callable[..., Equations], theta: Array, rows: Tree, c: Array) -> Array:
    """How many rows' equations change when an index that is out of range is no longer clamped."""
    plain, strict = (bind(rows, c, r).values(theta) for r in (None, jaxprs.poison_out_of_range))
    differs = ~(jnp.abs(plain - strict) <= SAME_VALUE * jnp.nanmax(jnp.abs(plain), 0))
    return ((differs & jnp.isfinite(plain)).any(1) & (c > 0)).sum()


def _zero_weight_effect(
    bind: Callable[..., Equations], theta: Array, rows: Tree, c: Array
) -> Array:
    """Give every other row no weight, and see how far replacing those rows moves the sums.

    It is in units of the equations' range over √n, and infinite if they ignore the weights.
    """
    kept = np.arange(len(c)) // 2 * 2
    half = jnp.where(kept == np.arange(len(c)), c, 0)
    # Whole numbers may be positions in the sample, such as an order.
    copies = jax.tree.map(lambda v: jnp.asarray(v)[kept] if v.dtype.kind == "f" else v, rows)
    change = bind(rows, half).mean(theta) - bind(copies, half).mean(theta)
    spread = jnp.ptp(bind(rows, c).values(theta), axis=0) / len(c) ** 0.5
    effect = jnp.where(spread > 0, jnp.nan_to_num(jnp.abs(change) / spread), 0).max()
    return jnp.where(spread.any(), effect, jnp.inf)


def analyse_stages(
    stages: Sequence[Stage | RowFunction],
    starts: Sequence[Tree],
    rows: Tree,
    c: Array,
    sampling: Sampling,
    fallbacks: Fallbacks = Fallbacks(),  # noqa: B008
    solve: bool = True,
) -> Analysed:
    """Stages may be bare functions of one row. Without `solve`, `starts` are the solution."""
    theta, unravel = ravel_pytree(merge(starts))
    influence, bread = jnp.zeros((len(c), len(theta))), jnp.zeros((len(theta),) * 2)
    reports = []
    for i, own in enumerate(positions(starts)):
        if not isinstance(stage := stages[i], Stage):
            stage = Stage(stage).with_traits(Stage(stage).traced(starts, i, rows))
        bind = functools.partial(stage.on, starts, i)
        equations = bind(rows, c)
        count = jax.eval_shape(equations.mean, theta).size
        sandwich = Sandwich(equations, own, count, influence, sampling.cluster)
        theta, influence, found = _analyse_stage(sandwich, theta, stage.may_jump, fallbacks, solve)
        gmm = found.combination
        bread = bread.at[own].set(-found.jacobian if gmm is None else -gmm @ found.jacobian)
        fixed = lax.stop_gradient(theta)
        if stage.may_stray:
            found = found._replace(out_of_range=_out_of_range(bind, fixed, rows, c))
        if stage.whole_sample:
            effect = lax.stop_gradient(_zero_weight_effect(bind, fixed, rows, c))
            found = found._replace(zero_weight_effect=effect)
        usable = ~found.too_few_rows & ~found.on_point_mass & (found.out_of_range == 0)
        usable &= jnp.isfinite(found.zero_weight_effect)
        status = first_failure(found.status, unless(usable, Status.NOT_CONVERGED))
        reports.append(found._replace(status=status))
    covariance = sampling.covariance(influence, c)
    finite = unless(jnp.isfinite(covariance).all(), Status.NOT_FINITE)
    status = first_failure(*(found.status for found in reports), finite)
    return Analysed(unravel(theta), status, influence, bread, covariance, reports)


def refit_stages(
    stages: Sequence[Stage],
    warm_starts: Sequence[WarmStart],
    fitted: Sequence[Tree],
    rows: Tree,
    c: Array,
) -> Solved:
    """Solve again from the fitted parameters, with other case weights or data."""
    theta, unravel = ravel_pytree(merge(fitted))
    statuses = []
    for i, own in enumerate(positions(fitted)):
        local = stages[i].on(fitted, i, rows, c).restricted(theta, own)
        combination, inverse_bread, errors = warm_starts[i]
        if inverse_bread is not None and errors is not None:
            x, converged = chord_search(local, theta[own], inverse_bread, errors, _REFIT_PRECISION)
            regular = converged
        else:
            local = local if combination is None else local.combined(combination)
            x, converged, regular = find_root(local, theta[own], restarts=False)
        theta = theta.at[own].set(x)
        statuses.append(_status(converged, regular))
    return Solved(unravel(theta), first_failure(*statuses))
