"""`Estimator`: a stack of estimating equations for one row, and a fast solver for their sum."""

import math
from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar, Generic, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgps._data.rows import Doses, Rows
from jaxgps._inference.linearize import Blocks, RowFunction, linearize
from jaxgps._inference.sampling import Sampling
from jaxgps._nuisance import reweighting
from jaxgps._nuisance.densities import NORMAL, ExposureModel
from jaxgps._numerics.arrays import A, Arrays, Beta, Params, Weights
from jaxgps._numerics.status import Status, unless
from jaxgps._outcomes.glm.families import GAUSSIAN
from jaxgps._outcomes.model import Level, OutcomeModel, Solver
from jaxgps._runtime.blocks import Tree


class Sample(NamedTuple, Generic[A]):
    """Data on the whitened scale."""

    rows: Rows[A]
    sampling: Sampling[A]
    shared: Tree = None  # the estimator's record of what is the same for every row
    columns: A | None = None  # how many of z's are active, if the rest are all zero

    @property
    def inactive_columns(self) -> Array:
        p = cast(Array, self.rows.z).shape[1]
        return cast(
            Array, np.arange(p) >= (p if self.columns is None else cast(Array, self.columns))
        )


class Solution(NamedTuple):
    theta: Params  # "beta" holds the curve's coefficients
    status: Array


class Variance(NamedTuple, Generic[A]):
    covariance: A  # targets × targets
    influence: A  # rows × targets
    status: A
    details: dict[str, A]  # by-products that the method's own description reads


class Adjustment(NamedTuple, Generic[A]):
    """What an estimator did with each row to remove confounding."""

    weights: A | None = None
    log_untrimmed: A | None = None  # of the weights, if they were trimmed
    strata: A | None = None  # from 0


class Fixed(NamedTuple):
    """What one row's equations read of the whole sample."""

    n: Array | float  # the total weight
    shared: Tree = None  # as in `Sample`, like the next
    columns: Array | None = None
    window: Array | None = None  # the half-width over which a step is differentiated
    fitted: Params | None = None  # the estimate, if the equations are only linearized there


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """Its fields shape the compiled program.

    `solve` must be written, with `first_stage` and `weight`, or with all of `equations`. The rest
    suit a smooth stack whose beta determines the curve.
    """

    model: OutcomeModel = GAUSSIAN
    density: ExposureModel = NORMAL
    batched: bool = False  # many case-weight vectors share the rows
    histogram: bool = False  # find quantiles without sorting
    jackknife: bool = False  # correct the linearized variance for leverage
    # Whether a rate is standardized to the observed person-time. Rows then have `person_time`,
    # which weights the exposure's models and the average of the predictions.
    standardizes_rates: bool = False

    # Fields that are passed as values, so that one program serves them all.
    numbers: ClassVar[tuple[str, ...]] = ()
    reads_covariates: ClassVar[bool] = True

    def arrange(self, sample: Sample, c: Weights, given: Params, xp: ModuleType = jnp) -> Sample:
        """Add `rows.own` and `shared`. `given` has an array for each option that names data."""
        return sample

    def solve(self, sample: Sample, c: Weights) -> Solution:
        """Under case weights `c`."""
        raise NotImplementedError

    def equations(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        """The stack for one row, with a block for each of theta's."""
        window = self.window(sample.rows, c, theta)
        fixed = Fixed(c.sum(), sample.shared, sample.columns, window, theta)
        return lambda at, row: (
            self.first_stage(fixed, at, row) | {"beta": self.last_stage(fixed, at, row)}
        )

    def first_stage(self, fixed: Fixed, gamma: Params, row: Rows) -> Blocks:
        """The paper's F: the equations of all the parameters but beta."""
        return {}

    def weight(self, gamma: Params, row: Rows) -> Array:
        """The paper's w(γ)."""
        return jnp.ones((), row.x.dtype)

    def last_stage(self, fixed: Fixed, theta: Params, row: Rows) -> Beta:
        """The paper's w(γ)·H(β)."""
        return self.weight(theta, row) * self.model.equations(theta["beta"], row)

    def window(self, rows: Rows, c: Weights, theta: Params) -> Array | None:
        """As in `Fixed`, if the first stage has a step."""
        return None

    def linear_blocks(self, theta: Params, row: Rows) -> Params:
        """For each block of coefficients, the columns that it multiplies.

        They let `Fit.equations` restate the block in the user's units.
        """
        return {}

    def mean_blocks(self, row: Rows) -> Params:
        """The same for each block that is a mean over the rows: what is averaged."""
        return {}

    def stack(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        """`equations`, after those of the stages that reweight the outcome."""
        psi = self.equations(sample, c, theta)
        return lambda at, row: (
            reweighting.equations(at, row) | psi(at, reweighting.weighted(at, row))
        )

    def regress(self, rows: Rows, w: Weights) -> tuple[Beta, Array]:
        """Solve Σ w·H(β) = 0."""
        return self.model.regress(rows, rows.for_outcome(w), Solver(self.batched))

    def adjustment(self, sample: Sample, theta: Params) -> Adjustment:
        return Adjustment()

    # The variance

    def variance_of(
        self, sample: Sample, c: Weights, theta: Params, variance: str, targets: Tree
    ) -> Variance:
        """A closed form: for beta, or for `curve` at `Doses`, or for `gradients`."""
        return stack_variance(self, sample, c, theta, variance)

    def allowance(self, sample: Sample) -> Float[Array, "k k"] | None:
        """A root of what to add to beta's covariance for a bias of known size, if there is one."""
        return None

    def allowance_for_shape(self, sample: Sample) -> np.ndarray | None:
        """What replaces `allowance` in a test of the curve's shape, or in finding its extreme."""
        return None

    def without_corrections(self) -> "Estimator":
        """Its influence values are then the estimate's derivatives."""
        return replace(self, jackknife=False)

    @property
    def differentiable(self) -> bool:
        """Whether the estimate is smooth in the case weights, so that a refit can check it."""
        return True

    # The curve

    @property
    def parametric(self) -> bool:
        """Whether beta determines the curve. If not, `curve` gives it."""
        return True

    @property
    def dose_limits(self) -> tuple[float, float]:
        """The open interval in which the curve is defined."""
        return -math.inf, math.inf

    def curve(
        self, sample: Sample, c: Weights, theta: Params, doses: Doses
    ) -> Float[Array, " doses"]:
        """The mean response."""
        return self.model.means(theta["beta"], doses.x, doses.level)

    def gradients(
        self, theta: Arrays, x: np.ndarray | None, level: Level = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The curve at doses with basis x (or beta), and its gradient in the stack's parameters.

        Influence values are linear in that gradient, so a few stand for any number of doses.
        """
        return None

    # What lets the runtime share one program between fits

    def for_rows(self, rows: int, any_options: bool = False) -> "Estimator":
        """The same estimator, able to take up to this many rows, and perhaps other options."""
        return self

    def with_terms(self, sample: Sample[np.ndarray], terms: int) -> Sample[np.ndarray] | None:
        """With so many terms of the curve, if it can add some that stay at zero.

        Every block of its parameters must then have one for each term.
        """
        return None

    def inactive(self, sample: Sample, xp: ModuleType = jnp) -> Params | None:
        """Marks on the parameters of `sample.inactive_columns`; None if z may not have any."""
        return None

    def all_inactive(self, sample: Sample, xp: ModuleType = jnp) -> dict[str, Array]:
        """`inactive`, for the whole `stack`."""
        if sample.columns is None:
            return {}
        own = self.inactive(sample, xp) or {}
        return own if sample.rows.dosed is None else own | {"any_dose": sample.inactive_columns}

    def computed_with(self, variance: str) -> tuple[str, ...]:
        """The variances that share enough work with this one to share its program."""
        return (variance,)

    def beta_as_targets(self, theta: Arrays, count: int) -> Tree:
        """Beta in the form of `count` predictions, so that its variance takes their program."""
        found = None if self.parametric else self.gradients(theta, None)
        if found is None or len(found[1]) > count:
            return None
        return np.resize(found[1], (count, *found[1].shape[1:]))

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        """Roughly how many values the arrays of one refit hold, for sizing batches."""
        return n * (1 if self.model.linear else k) + p * p


def stack_variance(
    estimator: Estimator,
    sample: Sample,
    c: Weights,
    theta: Params,
    variance: str,
    target: RowFunction | None = None,
) -> Variance:
    """Linearize a smooth stack. "sandwich" takes all but beta to be known."""
    psi, inactive = estimator.stack(sample, c, theta), estimator.all_inactive(sample)
    free = {"beta": theta["beta"]} if variance == "sandwich" else theta

    def free_equations(at: Params, row: Rows) -> Params:
        values = psi(theta | at, row)
        return {name: values[name] for name in at}

    jackknife = sample.sampling if estimator.jackknife and variance != "sandwich" else None
    target = target or (lambda at, row: at["beta"])
    found = linearize(free_equations, free, sample.rows, c, target, inactive, jackknife)
    return variance_from(found.influence, sample, c, unless(found.ok, Status.SINGULAR_BREAD))


def variance_from(
    influence: Float[Array, "n k"], sample: Sample, c: Weights, status: Array
) -> Variance:
    return Variance(sample.sampling.covariance(influence, c), influence, status, {})


def exposure_status(*fitted: Array) -> Array:
    return unless(jnp.stack(fitted).all(), Status.EXPOSURE_MODEL_FAILED)


def with_own(sample: Sample, own: Tree) -> Sample:
    return sample._replace(rows=sample.rows._replace(own=own))
