"""A stage's influence values, given those of the stages before it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgps._mestimation.solver.orthogonal import orthonormalize, pseudo_inverse, square_root
from jaxgps._mestimation.solver.stage import Equations
from jaxgps._numerics.linalg import invert
from jaxgps._runtime.blocks import group_sums


class Link(NamedTuple):
    """A stage, as a link in the chain of stages."""

    equations: Equations
    own: np.ndarray
    width: int  # how many equations
    earlier: Float[Array, "n params"]  # influence values, zero for the parameters yet to come
    cluster: Any

    @property
    def square(self) -> bool:
        return self.width == len(self.own)

    def totals(self, values: Array) -> Array:
        """Of each unit, scaled so that their cross-products are the variance of the mean."""
        c = self.equations.c
        shares = values * (c / c.sum())[:, None]
        return shares if self.cluster is None else group_sums(shares, self.cluster, len(c))

    def values(self, theta: Array, jacobian: Array) -> Array:
        """Each row's equations, with what it adds to them through the earlier estimates."""
        values = self.equations.values(theta)
        return values if len(self.own) == len(theta) else values + self.earlier @ jacobian.T

    def whitener(self, theta: Array, jacobian: Array) -> tuple[Array, Array]:
        """The square root of GMM's weight matrix, and whether there is one."""
        values = self.values(theta, jacobian)
        _, change, kept = orthonormalize(self.totals(values), 1e-7)
        return change.T, kept.all() & (values.max(0) > values.min(0)).all()

    def gain(self, jacobian: Array, whitener: Any) -> tuple[Array, Array]:
        """The matrix that turns the equations into influence values, and whether it exists."""
        if self.square:
            return invert(-jacobian[:, self.own])
        inverse, regular = pseudo_inverse(-whitener @ jacobian[:, self.own])
        return inverse @ whitener, regular

    def influence(self, theta: Array, jacobian: Array, gain: Array) -> Array:
        own = self.values(theta, jacobian) @ gain.T
        return own if len(self.own) == len(theta) else self.earlier.at[:, self.own].set(own)

    def root(self, theta: Array, jacobian: Array, gain: Array) -> Array:
        """Of the covariance of the parameters so far."""
        return square_root(self.totals(self.influence(theta, jacobian, gain)))
