"""A model that is given by one row's log-likelihood. Its equations are the score, by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgps._data.rows import Rows
from jaxgps._numerics.arrays import Beta, Labels, Weights
from jaxgps._numerics.arrowhead import Sharing, arrowhead_inverse
from jaxgps._numerics.newton import Direction, Quadratic, descend, is_curved, minimize
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.model import PLAIN, OutcomeModel, Solver
from jaxgps._runtime.blocks import Tree, group_sums, sum_blocks, take

# The precision of a normal prior that keeps a stratum's own level finite where its responses never
# vary. It is worth a few hundredths of a row.
_RIDGE = 0.01


class LikelihoodModel(OutcomeModel):
    """A subclass gives `name`, `scale`, `predictors`, `response` and `loss`."""

    def loss(self, predictors: Array, y: Tree) -> Array:
        """One row's negative log-likelihood."""
        raise NotImplementedError

    def intercepts(self, y: Tree, w: Weights) -> Array:
        """The predictors from which a search starts."""
        return jnp.zeros(self.predictors, w.dtype)

    def _loss_at(self, beta: Beta, row: tuple[Array, Tree]) -> Array:
        x, y = row
        return self.loss(self.table(beta, len(x)) @ x, y)

    def _start(self, rows: Rows, w: Weights) -> Beta:
        levels = self.constraints(rows.x.shape[1])[:, 0].astype(w.dtype)
        return lax.stop_gradient(self.intercepts(rows.y, w) @ levels)

    def equations(self, beta: Beta, row: Rows) -> Beta:
        return row.for_outcome(-jax.grad(self._loss_at)(beta, (row.x, row.y)))

    def regress(self, rows: Rows, w: Weights, solver: Solver = PLAIN) -> tuple[Beta, Array]:
        strict = solver.settling is None
        beta, found = minimize(self._loss_at, self._start(rows, w), (rows.x, rows.y), w, strict)
        return beta, unless(found, Status.SEPARATION)

    def regress_in_strata(
        self, rows: Rows, w: Weights, strata: Labels, slots: int, sharing: Sharing | None
    ) -> tuple[Array, Array, Array]:
        assert sharing is not None
        start, own = jnp.tile(self._start(rows, w), (slots, 1)), sharing.own
        ridge, size = _RIDGE / w.sum(), start.shape[1]

        def expand(betas: Array) -> Quadratic:
            def local(x: Array, y: Tree, stratum: Array) -> tuple[Array, ...]:
                at = take(betas, stratum), (x, y)
                return *jax.value_and_grad(self._loss_at)(*at), jax.hessian(self._loss_at)(*at)

            def total(block: Tree, weights: Array) -> list[Array]:
                each = jax.vmap(local)(*block)
                return [group_sums((part.T * weights).T, block[2], slots) for part in each]

            value, slope, hessian = sum_blocks(
                total, (rows.x, rows.y, strata), w / w.sum(), size**2
            )
            away = (betas - start) @ own
            penalized = value.sum() + ridge / 2 * (away**2).sum()
            return Quadratic(penalized, slope + ridge * away @ own.T, hessian)

        def direction(local: Quadratic, damping: Array) -> Direction:
            damped = local.hessian * (1 + damping * np.eye(size, dtype=w.dtype))
            step = -arrowhead_inverse(damped, sharing, ridge).solve(local.gradient)
            return Direction(step, flat=jnp.array(True), convex=jnp.array(True))

        betas, local, found = descend(expand, direction, start)
        inverse = arrowhead_inverse(local.hessian, sharing, ridge)
        status = first_failure(
            unless(found & is_curved(inverse.common), Status.SEPARATION),
            unless(inverse.common_ok, Status.CURVE_NOT_IDENTIFIED),
        )
        return betas, group_sums(w, strata, slots), jnp.full(slots, status)
