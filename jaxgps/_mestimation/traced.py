"""A user's stack under their own jit, vmap or grad, where nothing can be raised or tried again."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxgps._inference.current_sample import CurrentSample
from jaxgps._inference.linearize import flatten
from jaxgps._inference.sampling import Sampling
from jaxgps._mestimation.missing import gap_checks
from jaxgps._mestimation.solver.solving import Analysed, Fallbacks, analyse_stages
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._results.parameter_labels import Layout
from jaxgps._runtime.blocks import Tree


class _Three(NamedTuple):
    params: Tree
    bse: Tree
    ok: Array


@jax.tree_util.register_pytree_with_keys_class
class TracedMFit(_Three):
    """What `m_estimate` returns under jit, vmap or grad. It unpacks as the first three of these.

    Attributes:
        params: The estimates, shaped like `init`.
        bse: Their standard errors.
        ok: Whether the equations were solved. If not, the others are NaN.
        covariance: Of the estimates, in the order in which `init` was written, as `cov_params` is.
        influence: Rows × estimates, as `MFit.influence` is. A row whose traced weight is zero
            stays, and has none.
    """

    covariance: Array | None = None
    influence: Array | None = None
    _NAMES = (*_Three._fields, "covariance", "influence")

    def tree_flatten_with_keys(self) -> tuple[list[Tree], None]:
        return [(jax.tree_util.GetAttrKey(k), getattr(self, k)) for k in self._NAMES], None

    @classmethod
    def tree_unflatten(cls, _: None, values: Sequence[Tree]) -> "TracedMFit":
        found = cls(*values[:3])
        found.covariance, found.influence = values[3:]
        return found

    @classmethod
    def of(cls, found: Analysed, layout: Layout, covariance: Array, c: Array) -> "TracedMFit":
        ok, order = found.status == 0, layout.order
        poison = jnp.where(ok, 1, jnp.nan)
        params, errors = flatten(found.theta), jnp.sqrt(jnp.diagonal(covariance))
        matrices = covariance[np.ix_(order, order)], found.influence[:, order] * c[:, None]
        values = [layout.tree(each * poison) for each in (params, errors)]
        return cls.tree_unflatten(None, [*values, ok, *(each * poison for each in matrices)])


def in_one_attempt(
    stages: Sequence[Stage],
    traces: Sequence[ClosedJaxpr],
    sample: CurrentSample,
    starts: Sequence[Tree],
    rows: Tree,
    c: Array,
    sampling: Sampling,
    solve: bool = True,
) -> Analysed:
    """With every fallback that the stages' traces show they might need."""
    # JAX may call a stage again long after this returns, to differentiate it.
    stages = [
        replace(
            stage.in_advance(traced), function=sample.entered()(functools.partial(stage.function))
        )
        for stage, traced in zip(stages, traces, strict=True)
    ]
    found = analyse_stages(stages, starts, rows, c, sampling, Fallbacks.in_advance(traces), solve)
    for check in gap_checks(stages, starts, traces, rows):
        held: Tree = lax.stop_gradient((flatten(found.theta), rows, c))
        misread = unless(~check(*held).any(), Status.NOT_FINITE)
        found = found._replace(status=first_failure(found.status, misread))
    return found
