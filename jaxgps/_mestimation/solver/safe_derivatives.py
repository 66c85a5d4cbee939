"""Derivatives of a user's equations that survive masked branches and 0 × ∞."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import usual_settings

_STEP = 1e-5  # relative; near the cube root of machine epsilon, which suits central differences
_LEAST_SIZE = 1e-3  # so that a parameter at zero has a step too; a judgement


def _slopes(function: Callable[[Array], Array], x: Array) -> Array:
    """Autodiff's, with a finite difference for any that is NaN, as for (0 / x) ** 0.5."""
    slopes, steps = jax.jacfwd(function)(x), _STEP * (jnp.abs(x) + _LEAST_SIZE)
    shifts = jnp.array([-1, 0, 1])[:, None, None] * jnp.diag(steps)
    sides = jnp.diff(jax.vmap(jax.vmap(function))(x + shifts), axis=0)
    # One side will do where the other is undefined.
    return jnp.where(jnp.isnan(slopes), jnp.nanmean(sides, 0).T / steps, slopes)


def with_safe_derivatives(function: Callable[..., Array], of_one_row: bool) -> Callable[..., Array]:
    """`function(x, *data)`, whose Jacobians are formed in forward mode whatever mode asks.

    Reverse mode multiplies the branch that `where` drops by zero, which leaves a NaN as it is.
    """

    @usual_settings()  # JAX may call it after the package has returned
    def rule(primals: tuple[Tree, ...], tangents: tuple[Tree, ...]) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals)
        value = safe(*primals)
        total = jnp.zeros_like(value)
        for i, tangent in enumerate(jax.tree.leaves(tangents)):
            if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
                continue

            def of_leaf(leaf: Array, i: int = i) -> Array:
                return function(
                    *jax.tree.unflatten(structure, [*leaves[:i], leaf, *leaves[i + 1 :]])
                )

            if i and not of_one_row:  # a whole column's Jacobian would take a pass for each row
                total += jax.jvp(of_leaf, (leaves[i],), (tangent,))[1]
            else:
                slopes = jax.jacfwd(of_leaf)(leaves[i]) if i else _slopes(of_leaf, leaves[i])
                total += jnp.tensordot(slopes, tangent, tangent.ndim)
        return value, total

    safe = jax.custom_jvp(lambda *arguments: function(*arguments))
    safe.defjvp(rule, symbolic_zeros=True)
    return safe
