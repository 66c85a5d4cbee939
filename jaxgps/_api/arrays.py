"""`core.estimate`: the stack that `fit` runs, as a pure function of arrays."""

import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._api.options import check_options
from jaxgps._data.rows import Rows
from jaxgps._errors import InputError, listing, one_of
from jaxgps._inference.bootstrap import BOOTSTRAPS
from jaxgps._inference.sampling import Sampling, renumbered, without_absent_rows
from jaxgps._methods import leverage
from jaxgps._methods.estimation import Choices
from jaxgps._methods.options import OPTIONS
from jaxgps._methods.registry import METHODS
from jaxgps._numerics.arrays import Params
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._numerics.whitening import whiten_counted
from jaxgps._outcomes.glm.families import FAMILIES, Family
from jaxgps._runtime import loops
from jaxgps._runtime.pure import call_pure
from jaxgps._runtime.settings import usual_settings
from jaxgps._runtime.tracing import is_traced, require_x64
from jaxgps._stack import programs
from jaxgps._stack.estimator import Estimator

_MATRICES = ("z", "x", "outcome_covariates", "modifiers")
_OF_THE_ROWS = ("offset", "cluster")


class Estimate(NamedTuple):
    """A curve's coefficients, intercept first, with their variance.

    Attributes:
        params: The coefficients. They mean nothing unless `status` is zero.
        covariance: Their covariance. By default it allows for every estimation step.
        influence: Rows × coefficients: estimate − truth ≈ the weighted mean of a column. A row of
            zero weight has none.
        status: A `Status`, as an array.

    Examples:
        >>> z, t = np.random.default_rng(0).normal(size=(2, 2000))
        >>> with jax.enable_x64(True):
        ...     estimate = jax.jit(jaxgps.core.weighted)(z, t, y=t + z)
        >>> estimate.covariance.shape, estimate.influence.shape, int(estimate.status)
        ((2, 2), (2000, 2), 0)
    """

    params: Array
    covariance: Array
    influence: Array
    status: Array


Estimate.__module__ = "jaxgps.core"  # which pickles name


def _choices(method: Any, variance: Any, given: dict[str, Any]) -> Choices:
    if METHODS[one_of("method", method, METHODS)].smooths:
        raise InputError(
            f"method={method!r} searches for its terms on the host, so it is no pure JAX function. "
            "Use jaxgps.fit, or here method='doubly_robust' with a spline basis as x."
        )
    if variance in BOOTSTRAPS:
        raise InputError(
            "A bootstrap needs random draws, which a pure function does not make. Leave variance "
            "out, and vmap over weights that count each row's draws."
        )
    named = {name for name in given if name in OPTIONS and OPTIONS[name].names}
    for name, value in given.items():
        if name not in (*named, *_OF_THE_ROWS) and is_traced(value):
            raise InputError(
                f"{name} shapes the program, so it cannot be traced. Fix it with "
                "functools.partial, or name it in jit's static_argnames."
            )
    choices = check_options(method, variance, given)
    if not choices.outcome.model.one_number:
        raise InputError(
            f"The labels of family={given['family']!r} are read on the host. Use jaxgps.fit, or a "
            f"family among {listing(FAMILIES)}."
        )
    return choices


def _checked(name: str, values: Any, n: int | None) -> Array | np.ndarray:
    try:
        if not isinstance(values, Array):
            values = jnp.asarray(values) if is_traced(values) else np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers here, not {values!r:.60}.") from None
    if not 1 <= values.ndim <= 1 + (name in _MATRICES) or len(values) != (n or len(values)):
        wanted = "rows × columns, or one column" if name in _MATRICES else "one number a row"
        raise InputError(
            f"{name} has shape {values.shape}, but must be {wanted}"
            + ("." if n is None else f", for t's {n:,} rows.")
            + " For several data sets, use jax.vmap."
        )
    return values


def _valid(estimator: Estimator, data: Params, weights: Array) -> Array:
    (least, most), t, y = cast(Family, estimator.model).outcome_range, data["t"], data["y"]
    low, high = estimator.density.support
    each = [jnp.isfinite(values).all() for values in (weights, *data.values())]
    above = t >= 0 if estimator.density.two_part else t > low
    each += [(above & (t < high) & (y >= least) & (y <= most) & (weights >= 0)).all()]
    return jnp.stack(each).all()


@usual_settings()
def _estimate(plain: Estimator, corrected: Estimator, variance: str, given: Params) -> Estimate:
    """The `corrected` estimator gives the variance if there turn out to be few clusters."""
    data = {name: jnp.asarray(values, float) for name, values in given.items()}
    c = jnp.ones(len(data["t"]))
    if (weights := data.pop("weights", None)) is not None:
        data, c = without_absent_rows(data, weights)
    valid = _valid(plain, data, c if weights is None else weights)
    t, y, offset = data.pop("t"), data.pop("y"), data.pop("offset", None)
    cluster = None if "cluster" not in data else renumbered(data.pop("cluster"))
    (z, _, columns), (x, to_raw, _) = (whiten_counted(data.pop(name), c) for name in "zx")
    named = {name: whiten_counted(values, c)[0] for name, values in data.items()}
    named |= {name: named[name][:, 1] for name in named if name not in _MATRICES}
    if "modifiers" in named:  # each is a covariate of the outcome model too
        both = named.get("outcome_covariates", z)[:, 1:], named["modifiers"][:, 1:]
        named["outcome_covariates"] = whiten_counted(jnp.hstack(both), c)[0]
    shift = lax.stop_gradient(c @ y / c.sum()) if plain.model.linear else 0.0
    rows, sampling = Rows(t, z, x, y - shift, offset), Sampling(cluster, counts=c)
    sample = programs.pose(plain, rows, sampling, c, named, columns)
    theta, status = programs.solve(plain, sample, c)
    usual, careful = (
        functools.partial(programs.variance_of, each, variance, sample, c, theta)
        for each in (plain, corrected)
    )
    few = leverage.has_few_clusters(sampling.count(c), jnp.round(c.sum()))
    found = usual() if plain == corrected else loops.cond(few, careful, usual)
    return Estimate(
        (to_raw @ theta["beta"]).at[0].add(shift),
        to_raw @ found.covariance @ to_raw.T,
        jnp.where(c[:, None] > 0, found.influence @ to_raw.T, 0),
        first_failure(unless(valid, Status.INVALID_DATA), status, found.status),
    )


def estimate(method: Any, variance: Any, arrays: dict[str, Any], given: dict[str, Any]) -> Estimate:
    """`arrays` are t, z, y, x and the case weights. `given` has `fit`'s options."""
    require_x64()
    choices = _choices(method, variance, given)
    arrays = arrays | {k: v for k, v in given.items() if k in _OF_THE_ROWS}
    arrays |= {k: v for k, v in given.items() if k in OPTIONS and OPTIONS[k].names}
    n = len(_checked("t", arrays["t"], None))
    data = {name: _checked(name, values, n) for name, values in arrays.items()}
    # Whether the clusters are few is not known yet.
    chosen = other = leverage.corrected_if_needed(
        choices.method, choices.variance, choices.outcome.model, n, n
    )
    if "cluster" in data and leverage.is_undecided(chosen, choices.variance):
        other = leverage.corrected(chosen)
    estimators = [each.estimator(choices.outcome.model, n) for each in (chosen, other)]
    return call_pure(_estimate, (*estimators, choices.variance), data)
