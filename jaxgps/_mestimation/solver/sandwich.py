"""A stage's influence values, given those of the stages before it.

The bread of a stack is block triangular (Stefanski and Boos 2002, Am Stat 56:29), so the influence
values follow by forward substitution. Surplus equations are weighted by the inverse of their
covariance, as in two-step GMM (Hansen 1982, Econometrica 50:1029).
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgps._mestimation.solver.gram_schmidt import orthonormalize, pseudo_inverse, square_root
from jaxgps._mestimation.solver.stage import Equations
from jaxgps._numerics.arrays import Labels
from jaxgps._numerics.linalg import invert
from jaxgps._runtime.blocks import group_sums

_COLLINEAR = 1e-7  # for GMM's equations: the tolerance that R's `lm` has for covariates


class Sandwich(NamedTuple):
    """The parts of one stage's sandwich. A `jacobian` is of its mean, in all the parameters."""

    equations: Equations  # as functions of all the parameters
    own: np.ndarray  # the positions of the stage's own
    n_equations: int  # more than its parameters under GMM
    earlier: Float[Array, "n params"]  # influence values, zero for the parameters yet to come
    cluster: Labels | None  # of each row

    @property
    def just_identified(self) -> bool:
        return self.n_equations == len(self.own)

    def totals(self, values: Array) -> Array:
        """Of each cluster or row, scaled so that their cross-products are the mean's variance."""
        scaled = values * self.equations.shares[:, None]
        return scaled if self.cluster is None else group_sums(scaled, self.cluster, len(scaled))

    def values(self, theta: Array, jacobian: Array) -> Array:
        """Each row's equations, with what it adds to them through the earlier estimates."""
        values = self.equations.values(theta)
        return values if len(self.own) == len(theta) else values + self.earlier @ jacobian.T

    def whitener(self, theta: Array, jacobian: Array) -> tuple[Array, Array]:
        """The square root of GMM's weight matrix, and whether there is one."""
        values = self.values(theta, jacobian)
        _, change, kept = orthonormalize(self.totals(values), _COLLINEAR)
        return change.T, kept.all() & (values.max(0) > values.min(0)).all()

    def inverse_bread(self, jacobian: Array, whitener: Array | None) -> tuple[Array, Array]:
        """The matrix that turns the equations into influence values, and whether it exists."""
        if whitener is None:
            return invert(-jacobian[:, self.own])
        inverse, regular = pseudo_inverse(-whitener @ jacobian[:, self.own])
        return inverse @ whitener, regular

    def influence(self, theta: Array, jacobian: Array, inverse_bread: Array) -> Array:
        own = self.values(theta, jacobian) @ inverse_bread.T
        return own if len(self.own) == len(theta) else self.earlier.at[:, self.own].set(own)

    def covariance_root(self, theta: Array, jacobian: Array, inverse_bread: Array) -> Array:
        """A square root of the covariance of the parameters so far."""
        return square_root(self.totals(self.influence(theta, jacobian, inverse_bread)))
