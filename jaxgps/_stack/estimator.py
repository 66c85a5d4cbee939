"""What every estimator is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._data.rows import Coefficients, Doses, Labels, Params, Rows, Weights
from jaxgps._inference.linearize import RowFunction, linearize
from jaxgps._inference.sampling import Sampling
from jaxgps._nuisance import reweighting
from jaxgps._nuisance.densities import NORMAL, ExposureModel
from jaxgps._numerics.status import Status, unless
from jaxgps._outcomes.families import GAUSSIAN
from jaxgps._outcomes.glm import fit_outcome


class Sample(NamedTuple):
    """Data on the whitened scale."""

    rows: Rows
    sampling: Sampling
    shared: Any = None  # the estimator's record of what is the same for every row
    columns: Array | None = None  # how many of z's are real, if the rest are padding

    @property
    def spare_columns(self) -> Array:
        p = self.rows.z.shape[1]
        return np.arange(p) >= (p if self.columns is None else self.columns)  # type: ignore[return-value]


class Solution(NamedTuple):
    theta: Params  # "beta" holds the curve's coefficients
    status: Array


class Spread(NamedTuple):
    covariance: Float[Array, "k k"]
    influence: Float[Array, "n k"]
    status: Array
    details: dict[str, Array]  # by-products that the method's own description reads


class Adjustment(NamedTuple):
    """What an estimator did with each row to remove confounding."""

    weights: Weights | None = None
    log_untrimmed: Weights | None = None
    strata: Labels | None = None


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """Equations, and a fast solver for them that takes case weights `c`.

    Its fields shape the compiled program. `solve` and `equations` must be written; the rest suit a
    smooth stack whose beta determines the curve.
    """

    family: Any = GAUSSIAN  # an `Outcome`
    density: ExposureModel = NORMAL
    batched: bool = False  # many case-weight vectors share the rows
    histogram: bool = False  # find quantiles without sorting
    jackknife: bool = False  # correct the linearized variance for leverage

    # The types of `rows.own` and `sample.shared`, by which a stored fit is put together again.
    Own: ClassVar[Any] = None
    Shared: ClassVar[Any] = None
    # Fields that are passed as values, so that one program serves them all.
    numbers: ClassVar[tuple[str, ...]] = ()
    reads_covariates: ClassVar[bool] = True

    def for_shared_program(self, rows: int) -> "Estimator":
        """The same estimator, for a program that other options and samples can share."""
        return self

    def without_corrections(self) -> "Estimator":
        """Its influence values are then the estimate's derivatives."""
        return replace(self, jackknife=False)

    def spare(self, sample: Sample, xp: Any = jnp) -> dict[str, Array] | None:
        """Marks on the parameters that `sample.spare_columns` bring, if z may be padded at all."""
        return None

    def computed_with(self, variance: str) -> tuple[str, ...]:
        """The variances that share enough work with this one to share its program."""
        return (variance,)

    def arrange(self, sample: Sample, c: Any, given: Mapping[str, Any], xp: Any = jnp) -> Sample:
        """Add `rows.own` and `shared`. `given` has an array for each option that names data."""
        return sample

    def solve(self, sample: Sample, c: Weights) -> Solution:
        raise NotImplementedError

    def equations(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        """The stack for one row, with a block for each of theta's."""
        raise NotImplementedError

    def stack(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        """`equations`, after those of the stages that reweight the outcome."""
        psi = self.equations(sample, c, theta)
        return lambda at, row: (
            reweighting.equations(at, row) | psi(at, reweighting.weighted(at, row))
        )

    def all_spare(self, sample: Sample, xp: Any = jnp) -> dict[str, Array]:
        """`spare`, for the whole `stack`."""
        if sample.columns is None:
            return {}
        own = self.spare(sample, xp) or {}
        return own if sample.rows.dosed is None else own | {"any_dose": sample.spare_columns}

    def spread(
        self, sample: Sample, c: Weights, theta: Params, variance: str, doses: Any
    ) -> Spread:
        """A closed-form variance of beta, or of `curve` if there are `Doses` or `summands`."""
        return stack_spread(self, sample, c, theta, variance)

    def allowance(self, sample: Sample) -> Float[Array, "k k"] | None:
        """A root of what to add to beta's covariance for a bias of known size, if there is one."""
        return None

    def adjustment(self, sample: Sample, theta: Params) -> Adjustment:
        return Adjustment()

    @property
    def parametric(self) -> bool:
        """Whether beta determines the curve. If not, `curve` gives it."""
        return True

    def curve(
        self, sample: Sample, c: Weights, theta: Params, doses: Doses
    ) -> Float[Array, " doses"]:
        """The mean response."""
        return self.family.means(theta["beta"], doses.x, doses.level)

    def summands(
        self, theta: Any, x: np.ndarray | None, level: Any = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The curve at doses with basis x (or beta), and for each dose an array in which its
        influence values are linear. Few of those arrays then stand for any number of doses."""
        return None

    def beta_as_targets(self, theta: Any, count: int) -> Any:
        """Beta in the form of `count` predictions, so that its variance takes their program."""
        found = None if self.parametric else self.summands(theta, None)
        if found is None or len(found[1]) > count:
            return None
        return np.resize(found[1], (count, *found[1].shape[1:]))

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        """Roughly how many values the arrays of one refit hold, for sizing batches."""
        return n * (1 if self.family.linear else k) + p * p

    def regress(self, rows: Rows, w: Weights) -> tuple[Coefficients, Array]:
        """Solve Σ w·H(β) = 0."""
        return fit_outcome(self.family, rows, rows.for_outcome(w), batched=self.batched)


def stack_spread(
    estimator: Estimator,
    sample: Sample,
    c: Weights,
    theta: Params,
    variance: str,
    target: RowFunction | None = None,
) -> Spread:
    """Linearize a smooth stack. "sandwich" takes all but beta to be known."""
    psi, spare = estimator.stack(sample, c, theta), estimator.all_spare(sample)
    free = {"beta": theta["beta"]} if variance == "sandwich" else theta

    def free_equations(at: Params, row: Rows) -> Params:
        values = psi(theta | at, row)
        return {name: values[name] for name in at}

    jackknife = sample.sampling if estimator.jackknife and variance != "sandwich" else None
    target = target or (lambda at, row: at["beta"])
    found = linearize(free_equations, free, sample.rows, c, target, spare, jackknife)
    return spread_of(found.influence, sample, c, unless(found.ok, Status.SINGULAR_BREAD))


def spread_of(influence: Float[Array, "n k"], sample: Sample, c: Weights, status: Array) -> Spread:
    return Spread(sample.sampling.covariance(influence, c), influence, status, {})


def exposure_status(*fitted: Array) -> Array:
    return unless(jnp.stack(fitted).all(), Status.EXPOSURE_MODEL_FAILED)


def with_own(sample: Sample, own: Any) -> Sample:
    return sample._replace(rows=sample.rows._replace(own=own))
