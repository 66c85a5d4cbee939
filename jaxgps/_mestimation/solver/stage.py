"""One stage of a user's stack: as it was written, and as functions of the flat parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxgps._inference.linearize import flatten
from jaxgps._mestimation.solver import jaxprs
from jaxgps._mestimation.solver.safe_derivatives import with_safe_derivatives
from jaxgps._numerics.arrays import Weights
from jaxgps._runtime.blocks import Tree, in_written_order, map_rows, row_mean
from jaxgps._runtime.frozen import Frozen

# A row that a resample leaves out may be alone in its risk set, and 0 / 0 would spoil the sum.
_LEAST_WEIGHT = 1e-20
ROUNDING = 1e-13  # relative, of a sum over rows: some 500 machine epsilons
TINY = 1e-300  # keeps a denominator off zero
# Operations by which a row's equations can vanish, as a redescending function's do.
VANISHING = {"exp", "exp2", "expm1", "erf", "erfc", "cosh", "tanh", "pow"}
VANISHING |= {"max", "min", "clamp", "abs"}


def merge(parts: Sequence[Tree]) -> Tree:
    """Several stages' dicts of parameters as one. A single stage may be any pytree."""
    return parts[0] if len(parts) == 1 else {k: v for part in parts for k, v in part.items()}


def split(theta: Tree, like: Sequence[Tree]) -> list[Tree]:
    return [theta] if len(like) == 1 else [{name: theta[name] for name in part} for part in like]


def positions(parts: Sequence[Tree]) -> list[np.ndarray]:
    """Where each stage's parameters lie in the flat vector of them all."""
    leaves, structure = jax.tree.flatten(merge(parts))
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    spans = jax.tree.unflatten(structure, np.split(np.arange(ends[-1]), ends[:-1]))
    return [np.concatenate(jax.tree.leaves(part)) for part in split(spans, parts)]


class Equations(NamedTuple):
    """A stage on its data. Each function takes a flat vector of parameters."""

    mean: Callable[[Array], Float[Array, " equations"]]  # over the rows, with case weights
    values: Callable[[Array], Float[Array, "n equations"]]  # what each row adds
    sizes: Callable[[Array], Float[Array, " equations"]]  # the mean absolute value
    c: Weights  # the case weights
    may_fade: bool  # as for `Stage`

    @property
    def shares(self) -> Array:
        return self.c / self.c.sum()

    def jacobian_and_mean(self, x: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda at: (self.mean(at),) * 2, has_aux=True)(x)

    def restricted(self, theta: Array, own: np.ndarray) -> "Equations":
        """As functions of the parameters `own`, with the others as in `theta`."""
        if len(own) == len(theta):
            return self
        mean, values, sizes = (lambda x, f=f: f(theta.at[own].set(x)) for f in self[:3])
        return self._replace(mean=mean, values=values, sizes=sizes)

    def combined(self, matrix: Array) -> "Equations":
        """One equation for each row of the matrix."""
        return Equations(
            lambda x: matrix @ self.mean(x),
            lambda x: self.values(x) @ matrix.T,
            lambda x: jnp.abs(matrix) @ self.sizes(x),
            self.c,
            self.may_fade,
        )


@dataclass(frozen=True)
class Stage:
    """A user's function, and what its jaxpr shows. Pickles hold these fields by name."""

    function: Callable[..., Tree]  # psi(theta, row)
    whole_sample: bool = False  # it takes (theta, data, weights), and returns sums
    may_jump: bool = False  # the parameters reach a comparison or a rounding
    may_fade: bool = False  # they could make a row's equations vanish
    may_stray: bool = False  # it has an index that JAX would clamp if out of range
    guarded: bool = False  # its derivatives need `with_safe_derivatives`
    cuts: tuple[tuple[float, float], ...] = ()  # thresholds rounded to float32, and their values

    def flat(self, parts: Sequence[Tree], i: int) -> Callable[..., Array]:
        """As stage `i` of `parts`, from all parameters in a vector to its equations in one."""
        # Only their shapes, since JAX may call this again when a traced start is long gone.
        parts = [
            in_written_order(jax.tree.map(lambda v: np.zeros(np.shape(v)), each), each)
            for each in parts
        ]

        def function(x: Array, *data: Tree) -> Array:
            theta = ravel_pytree(merge(parts))[1](x)
            found = self.function(merge(split(theta, parts)[: i + 1]), *data)
            return flatten(found).astype(x.dtype)

        if not self.cuts:
            return function
        return jaxprs.rewritten(function, jaxprs.replace_constants(self.cuts))

    def traced(self, parts: Sequence[Tree], i: int, rows: Tree) -> ClosedJaxpr:
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(parts))
        x = jax.ShapeDtypeStruct((size,), jnp.float64)
        return jax.make_jaxpr(self.flat(parts, i))(x, *self.data_shapes(rows))

    def data_shapes(self, rows: Tree) -> tuple[Tree, ...]:
        """Of what the function takes after the parameters."""
        first = 0 if self.whole_sample else 1
        data = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[first:], v.dtype), rows)
        weights = jax.ShapeDtypeStruct(jax.tree.leaves(rows)[0].shape[:1], jnp.float64)
        return (data, weights) if self.whole_sample else (data,)

    def frozen(self, parts: Sequence[Tree], i: int, rows: Tree) -> "Stage":
        """With its function as it is now. In a stage just read, that may be a `Frozen`'s state."""
        theta = jax.tree.map(lambda v: jax.ShapeDtypeStruct(np.shape(v), float), merge(parts))
        forms = [(merge(split(theta, parts)[: i + 1]), *self.data_shapes(rows))]
        if any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(rows)):
            # For derivatives in the whole numbers, if they are not indices.
            floats = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, float), forms[0][1:])
            forms.append((forms[0][0], *floats))
        return dataclasses.replace(self, function=Frozen(self.function, forms))

    def with_traits(self, traced: ClosedJaxpr) -> "Stage":
        """With the traits that its jaxpr shows."""
        may_jump = jaxprs.has_steps(traced)
        return dataclasses.replace(
            self,
            may_jump=may_jump,
            may_fade=may_jump or jaxprs.uses(traced, VANISHING),
            may_stray=any(map(jaxprs.clamps_index, jaxprs.operations(traced.jaxpr))),
        )

    def in_advance(self, traced: ClosedJaxpr) -> "Stage":
        """With safe derivatives if it might need them, for when there is no second try."""
        # A rule of our own cannot differentiate what the function closes over.
        closed = any(isinstance(value, jax.core.Tracer) for value in traced.consts)
        risky = jaxprs.uses(traced, {"pow", "select_n"})
        return dataclasses.replace(self, guarded=risky and not closed)

    def on(
        self, parts: Sequence[Tree], i: int, rows: Tree, c: Weights, rule: jaxprs.Rule | None = None
    ) -> Equations:
        """Stage `i` of `parts` on some data, with its operations passed through any `rule`."""
        function = self.flat(parts, i)
        function = function if rule is None else jaxprs.rewritten(function, rule)
        if self.guarded:
            function = jaxprs.rewritten(function, jaxprs.zero_times_infinity)
            function = with_safe_derivatives(function, not self.whole_sample)
        # Traced once, however often it is used.
        function = jax.jit(function, inline=True)
        if self.whole_sample:
            return _over_the_sample(function, rows, c, self.may_fade)
        size = len(positions(parts)[i])
        return Equations(
            lambda x: row_mean(lambda row: function(x, row), rows, c, size * len(x)),
            lambda x: map_rows(lambda row: function(x, row), rows, size),
            lambda x: row_mean(lambda row: jnp.abs(function(x, row)), rows, c, size),
            c,
            self.may_fade,
        )


def _over_the_sample(
    total: Callable[..., Array], rows: Tree, c: Weights, may_fade: bool
) -> Equations:
    """By the infinitesimal jackknife: a row adds the derivative of the sums in its weight."""
    weights = jnp.where(c > 0, c, _LEAST_WEIGHT)

    def mean(x: Array) -> Array:
        return total(x, rows, weights) / c.sum()

    def values(x: Array) -> Array:
        slopes = jax.jacrev(total, 2)(x, rows, weights).T
        # They must average to the equations, even if those are not proportional to the weights.
        return slopes - c @ slopes / c.sum() + mean(x)

    return Equations(mean, values, lambda x: c @ jnp.abs(values(x)) / c.sum(), c, may_fade)
