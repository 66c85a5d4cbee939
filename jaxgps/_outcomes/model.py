"""`OutcomeModel`: how a response depends on the curve's basis. It is pure JAX.

A model has one or more linear predictors, each a fixed linear function of beta: the constraint
matrices of a vector GLM (Yee and Wild 1996, JRSS B 58:481).
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgps._data.rows import Rows
from jaxgps._inference.linearize import Product
from jaxgps._numerics.arrays import Beta, Either, Labels, Weights
from jaxgps._numerics.arrowhead import Sharing
from jaxgps._numerics.links import Link
from jaxgps._runtime.blocks import Tree

# Which of a response's several means, for all doses or for each.
Level = int | np.ndarray | Array | None


def chosen(means: Either, level: Level) -> Either:
    """From (… ×) doses × several means, each dose's own `level`."""
    return means if level is None else means[..., np.arange(means.shape[-2]), level]


class Solver(NamedTuple):
    """What a caller of `regress` knows. A model may ignore the first two."""

    batched: bool = False  # many case-weight vectors share the rows
    optional: Array | bool = False  # marks columns that may be redundant
    # Only these coefficients and the fitted means must converge. Others may run away, as that of a
    # category without events does.
    settling: range | None = None


PLAIN = Solver()


class OutcomeModel:
    """A subclass is a frozen dataclass, whose fields shape the compiled program."""

    name: str  # what summaries call it
    linear = False  # whether the mean is the linear predictor
    takes_offset = False
    has_likelihood = True  # whether a variance may assume that the model is right
    one_number = False  # whether the response is one number a row, as in the paper
    takes_means = False  # whether a mean may stand for a response, as g-computation needs
    couples_rows = False  # whether a row's equations read other rows
    # All that a stratum of the score has of its own, in words. None lets it have a whole curve.
    stratum_baseline: str | None = "level"

    @property
    def scale(self) -> Link:
        """On which a mean's interval is built."""
        raise NotImplementedError

    @property
    def short_under_weights(self) -> bool:
        """Whether under GPS weights its intervals need the correction for leverage to cover."""
        return False

    @property
    def predictors(self) -> int:
        return 1

    @property
    def free_predictors(self) -> int:
        """Of the first ones, how many the others do not determine."""
        return self.predictors

    @property
    def canonical(self) -> "OutcomeModel":
        """The same means, with equations linear in the response, as double robustness needs."""
        return self

    def constraints(self, k: int) -> np.ndarray:
        """Predictors × the basis's k columns × beta: the coefficients of each linear predictor."""
        return np.eye(self.predictors * k).reshape(self.predictors, k, -1)

    def stratum_directions(self, k: int) -> np.ndarray:
        """Columns: the directions of beta that are a `stratum_baseline`."""
        return self.constraints(k)[:, 0].T

    def response(self, predictors: Either, xp: ModuleType = jnp) -> Either:
        """From predictors along a last axis to the mean, or to several along that axis."""
        raise NotImplementedError

    def equations(self, beta: Beta, row: Rows) -> Beta:
        """The paper's Hᵢ(β), or what stands for it."""
        raise NotImplementedError

    def regress(self, rows: Rows, w: Weights, solver: Solver = PLAIN) -> tuple[Beta, Array]:
        """Solve Σ w·H(β) = 0. Returns β and a `Status`."""
        raise NotImplementedError

    def regress_in_strata(
        self, rows: Rows, w: Weights, strata: Labels, slots: int, sharing: Sharing | None
    ) -> tuple[Float[Array, "slots k"], Float[Array, " slots"], Array]:
        """Each slot's β, total weight and `Status`."""
        raise NotImplementedError

    def wide_equations(self, beta: Beta, row: Rows, w: Array | float) -> Product | Array:
        """w times `equations`, in a form that suits many columns."""
        return w * self.equations(beta, row)

    def total_equations(self, beta: Beta, x: Array, means: Array, w: Array) -> Beta:
        """Σ w·`equations`, with these means as the responses."""
        return w @ jax.vmap(lambda x, y: self.equations(beta, Rows(x[0], x, x, y)))(x, means)

    def information(self, y: Tree, shares: Either, xp: ModuleType) -> Either | float:
        """What a row is worth beside a Gaussian one, in choosing how many strata to have."""
        return 1.0

    def refusal(self, method: str) -> str:
        """For a method that needs what this model lacks."""
        return (
            f"method={method!r} has no form for this outcome ({self.name}). Use 'stratified', "
            "'balanced' or 'weighted'."
        )

    def table(self, beta: Either, k: int) -> Either:
        """(… ×) predictors × k."""
        flat = self.constraints(k).astype(beta.dtype).reshape(-1, beta.shape[-1])
        return (beta @ flat.T).reshape(*beta.shape[:-1], -1, k)

    def means(self, beta: Either, x: Either, level: Level = None, xp: ModuleType = jnp) -> Either:
        """(Sets of coefficients ×) doses, and without a `level` × any several means."""
        return chosen(self.response(x @ self.table(beta, x.shape[-1]).mT, xp), level)

    def slopes(self, beta: np.ndarray, x: np.ndarray, level: Level = None) -> np.ndarray:
        """Those of one mean a dose in beta, along a last axis, exactly, by a complex step."""
        predictors = x @ self.table(beta, x.shape[-1]).mT
        steps = [
            chosen(self.response(predictors + 1e-100j * step, np), level).imag * 1e100
            for step in np.eye(self.predictors)
        ]
        return np.einsum("m...d,mdq->...dq", steps, x @ self.constraints(x.shape[-1]))

    def in_basis(self, change: np.ndarray) -> np.ndarray:
        """The matrix that does to beta what `change` does to one predictor's coefficients."""
        table = self.constraints(len(change))
        flat, changed = table.reshape(-1, table.shape[-1]), change @ self.constraints(len(change.T))
        return (flat / (flat**2).sum(0)).T @ changed.reshape(len(flat), -1)

    def marks(self, columns: Either) -> Either:
        """Marks on the parts of beta that belong to the marked columns."""
        return columns @ np.abs(self.constraints(len(columns))).sum(0) > 0
