"""The flexible curve, once its terms, penalties and GPS weights have been chosen.

This is the stack that `variance.py` sets up. It refits the surface in the directions that move the
curve, regresses what is left on the curve's basis under the GPS weights, and adds both to the
average of the rows' own curves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Blocks, Product, RowFunction, as_arrays
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.linalg import cross_products, solve_definite
from jaxgps._numerics.status import Status, unless
from jaxgps._runtime.blocks import Tree
from jaxgps._stack.estimator import Adjustment, Estimator, Sample, Solution, with_own


class SurfaceColumns(NamedTuple):
    curve: Float[Array, "*n k"]  # the row's share in the surface's average, as coefficients
    directions: Float[Array, "*n k"]  # the surface's design, in the directions that move the curve
    residual: Float[Array, "*n"]  # from a fit without this row, or its cluster
    precision: Float[Array, "*n"]  # the row's weight in the surface
    slope: Float[Array, "*n"]  # dμ/dη at the surface
    curve_mu_eta: Float[Array, "*n"]  # and at the curve
    weight: Float[Array, "*n"]  # from the GPS


class SurfaceConstants(NamedTuple):
    surface_score: Float[Array, " k"]
    surface_penalty: Float[Array, "k k"]
    correction_score: Float[Array, " k"]
    correction_penalty: Float[Array, "k k"]
    response: Float[Array, "k k"]  # of the curve to each direction
    share: Float[Array, ""]  # of the correction that is applied
    bias: Float[Array, "k k"]  # a root of the covariance of the bias that the penalties imply
    # For cautions:
    lost_weight: Float[Array, ""]  # the share of the GPS weights' total that their cap cost
    misfit: Tree = None  # of the outcome formula's terms, at a few doses
    # None in a result of 0.2.0, whose `curve` is of the rows with an outcome alone.
    of_everyone: Tree = None
    covariates_bias: Tree = None  # what stands for `bias` in a test, or in finding a minimum


@dataclass(frozen=True, kw_only=True)
class FlexibleEstimator(Estimator):
    reads_covariates = False

    def _ridge(
        self, x: Array, y: Array, slope: Array, w: Array, score: Array, penalty: Array
    ) -> tuple[Array, Array]:
        """Solve Σ w·x·(y − slope·xᵀb) = score + penalty·b."""
        gram = cross_products([x], w * slope, self.batched)
        return solve_definite(gram + penalty, (w * y) @ x - score)

    def solve(self, sample: Sample, c: Weights) -> Solution:
        x, own, fixed, shares = (
            sample.rows.x,
            sample.rows.own,
            sample.shared,
            sample.rows.for_outcome(c),
        )
        c = shares if fixed.of_everyone is None else c
        shares = shares / shares.sum()
        # A direction that a resample has no rows for stays put.
        surface, _ = self._ridge(
            own.directions,
            own.residual,
            own.slope,
            shares * own.precision,
            fixed.surface_score,
            fixed.surface_penalty,
        )
        left = own.residual - own.slope * (own.directions @ surface)
        correction, kept = self._ridge(
            x,
            left,
            own.curve_mu_eta,
            shares * own.weight,
            fixed.correction_score,
            fixed.correction_penalty,
        )
        beta = c @ own.curve / c.sum() + fixed.response @ surface + fixed.share * correction
        theta = {"surface": surface, "correction": correction, "beta": beta}
        return Solution(theta, unless(kept.all(), Status.CURVE_NOT_IDENTIFIED))

    def equations(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        fixed = sample.shared

        def psi(at: Params, row: Rows) -> Blocks:
            own, surface, correction = row.own, at["surface"], at["correction"]
            left = own.residual - own.slope * (own.directions @ surface)
            unexplained = left - own.curve_mu_eta * (row.x @ correction)
            moved = fixed.response @ surface + fixed.share * correction
            blocks = {
                "surface": Product(
                    own.precision * left,
                    own.directions,
                    fixed.surface_score + fixed.surface_penalty @ surface,
                ),
                "correction": Product(
                    own.weight * unexplained,
                    row.x,
                    fixed.correction_score + fixed.correction_penalty @ correction,
                ),
                "beta": Product(jnp.ones_like(left), own.curve, at["beta"] - moved),
            }
            if row.factor is None:
                return dict(blocks)
            weighted: Blocks = {k: row.for_outcome(v) for k, v in as_arrays(blocks).items()}
            return weighted if fixed.of_everyone is None else weighted | {"beta": blocks["beta"]}

        return psi

    def with_terms(self, sample: Sample[np.ndarray], terms: int) -> Sample[np.ndarray] | None:
        rows, fixed, k = sample.rows, sample.shared, sample.rows.x.shape[1]
        if self.model.predictors > 1:
            return None

        def wider(values: np.ndarray, axes: int = 2) -> np.ndarray:
            return np.pad(values, [(0, 0)] * (values.ndim - axes) + [(0, terms - k)] * axes)

        held = np.diag(np.arange(terms) >= k)  # a penalty keeps the new ones at zero
        own = rows.own._replace(
            curve=wider(rows.own.curve, 1), directions=wider(rows.own.directions, 1)
        )
        fixed = fixed._replace(
            surface_score=wider(fixed.surface_score, 1),
            surface_penalty=wider(fixed.surface_penalty) + held,
            correction_score=wider(fixed.correction_score, 1),
            correction_penalty=wider(fixed.correction_penalty) + held,
            response=wider(fixed.response),
            bias=wider(fixed.bias),
            covariates_bias=None,
        )
        return sample._replace(rows=rows._replace(x=wider(rows.x, 1), own=own), shared=fixed)

    def allowance(self, sample: Sample) -> Float[Array, "k k"]:
        return sample.shared.bias

    def allowance_for_shape(self, sample: Sample) -> np.ndarray | None:
        roots = sample.shared.covariates_bias
        return None if roots is None else linalg.block_diag(*roots.reshape(-1, *roots.shape[-2:]))

    def adjustment(self, sample: Sample, theta: Params) -> Adjustment:
        return Adjustment(sample.rows.own.weight)

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return 3 * n + 4 * k * k


@dataclass(frozen=True, kw_only=True)
class FlexibleComponents(FlexibleEstimator):
    """That stack for each of a model's predictors: the first axis of `own` and of `shared`."""

    def solve(self, sample: Sample, c: Weights) -> Solution:
        def one(own: SurfaceColumns, shared: SurfaceConstants) -> Solution:
            return FlexibleEstimator.solve(self, with_own(sample._replace(shared=shared), own), c)

        theta, status = jax.vmap(one, (1, 0))(sample.rows.own, sample.shared)
        return Solution({name: each.ravel() for name, each in theta.items()}, status.max())

    def equations(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        def psi(at: Params, row: Rows) -> Params:
            def one(part: Params, own: SurfaceColumns, shared: SurfaceConstants) -> Params:
                alone = FlexibleEstimator.equations(self, sample._replace(shared=shared), c, part)
                return as_arrays(alone(part, row._replace(own=own)))

            names = "surface", "correction", "beta"
            parts = {name: at[name].reshape(self.model.predictors, -1) for name in names}
            blocks = jax.vmap(one)(parts, row.own, sample.shared)
            return {name: block.ravel() for name, block in blocks.items()}

        return psi

    def allowance(self, sample: Sample) -> Array:
        from jax.scipy.linalg import block_diag  # slow to import, and seldom needed

        return block_diag(*sample.shared.bias)

    def adjustment(self, sample: Sample, theta: Params) -> Adjustment:
        return Adjustment(sample.rows.own.weight[:, 0])

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return self.model.predictors * super().numbers_per_refit(n, p, k)
