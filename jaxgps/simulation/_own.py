"""A user's own estimator in a study: a JAX function of one data set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxgps._errors import InputError, JaxgpsError, listing
from jaxgps._inference.linearize import flatten
from jaxgps._numerics.status import Status, unless
from jaxgps._results.parameter_labels import layout_of
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.traces import Trace
from jaxgps._runtime.tracing import traceable
from jaxgps.simulation._scenarios import MAIN, Generator, Source, dataset_key

OWN_FAILURE = -1  # a status: the function reported a failure


def _part(result: Tree, name: str) -> Tree:
    return result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)


@dataclass(frozen=True)
class OwnEstimator:
    function: Callable[[dict[str, Array]], Tree]
    behaviour: str = ""  # so that a changed value that it reads makes a new program

    def report(self, source: Generator, parameters: Tree, key: Array) -> dict[str, Array]:
        """On the data set of that key, in the form of a built-in method's."""
        result = self.function(source.raw(parameters, key))
        params, covariance, status = (_part(result, k) for k in ("params", "covariance", "status"))
        if params is None or covariance is None:
            raise TypeError(f"it returns a {type(result).__name__} without params and covariance")
        estimate = flatten(params)[layout_of(params).order].astype(float)
        if (
            covariance := jnp.atleast_2d(jnp.asarray(covariance, float))
        ).shape != 2 * estimate.shape:
            raise TypeError(
                f"its covariance has shape {covariance.shape} for {len(estimate)} params"
            )
        errors = jnp.sqrt(jnp.diagonal(covariance))
        finite = jnp.isfinite(estimate).all() & jnp.isfinite(covariance + errors).all()
        reported = jnp.any(jnp.asarray(0 if status is None else status) != 0)
        status = jnp.where(reported, OWN_FAILURE, unless(finite, Status.NOT_FINITE))
        return {"estimate": estimate, "se": errors, "status": status}

    def trace(self, source: Source) -> Trace:
        def first(parameters: Tree) -> Tree:
            return self.report(source.generate, parameters, dataset_key(0, MAIN, 0))

        return Trace.of(first, source.parameters)  # so that like scenarios share a program


def own_estimator(name: str, function: Callable[..., Tree], source: Source) -> OwnEstimator:
    """Checked on the source's shapes."""
    try:
        with traceable(f"methods[{name!r}]"):
            trace = OwnEstimator(function).trace(source)
    except JaxgpsError:
        raise
    except Exception as error:
        raise InputError(
            f"methods[{name!r}] must be a JAX function that takes the generator's dict for one "
            "data set, and returns params and covariance, as core.estimate does. Trying it failed "
            f"with {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if (count := trace.jaxpr.out_avals[0].size) != len(source.truth):
        raise InputError(
            f"methods[{name!r}] returns {count} params, but the design's truth has "
            f"{listing(source.truth)}. Return one for each, in that order."
        )
    return OwnEstimator(function, trace.digest)


def own_batch(
    estimator: OwnEstimator,
    source: Generator,
    parameters: Tree,
    seed: Array,
    role: Array,
    indices: Array,
) -> dict[str, Array]:
    return jax.vmap(lambda i: estimator.report(source, parameters, dataset_key(seed, role, i)))(
        indices
    )
