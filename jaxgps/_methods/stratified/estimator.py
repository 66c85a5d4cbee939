"""The paper's stratified estimator: a regression in each stratum of the score, then pooled."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgps._data.rows import Doses, Params, Rows, Weights
from jaxgps._inference.linearize import RowFunction
from jaxgps._methods.stratified import cuts
from jaxgps._methods.stratified.linearized_variance import (
    BAND,
    Pool,
    linearize_score,
    spread_with_moving_strata,
)
from jaxgps._methods.stratified.regressions import (
    Placed,
    hidden_share,
    leverage_terms,
    linearize_within,
    model_covariance,
    reweighting_terms,
)
from jaxgps._nuisance import reweighting
from jaxgps._nuisance.densities import fit_conditional
from jaxgps._nuisance.equations import H
from jaxgps._numerics.arrowhead import Sharing
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.families import GAUSSIAN, Family
from jaxgps._outcomes.glm import regress_groups
from jaxgps._runtime.blocks import group_sums, map_rows, row_dot, take
from jaxgps._stack.estimator import (
    Adjustment,
    Estimator,
    Sample,
    Solution,
    Spread,
    exposure_status,
    spread_of,
    with_own,
)


class ScoreColumns(NamedTuple):
    score: Float[Array, "*n"] | None = None  # computed elsewhere, and treated as known


class StrataPlan(NamedTuple):
    asked: Int[Array, ""]
    planned: Int[Array, ""]  # more than `asked` if automatic strata had to give way
    # The parts of a `Sharing`, if the strata cannot each carry the whole curve.
    own: Float[Array, "k own"] | None = None
    common: Float[Array, "k common"] | None = None

    @property
    def sharing(self) -> Sharing | None:
        return None if self.own is None or self.common is None else Sharing(self.own, self.common)

    def own_terms(self, k: int) -> int:
        return k if self.own is None else self.own.shape[1]


@dataclass(frozen=True, kw_only=True)
class StratifiedEstimator(Estimator):
    strata: int | None = None  # None for automatic
    slots: int  # room for this many strata
    merges: Any = True  # whether strata that ties leave too small join a neighbour
    bandwidth: float = 1.0  # as a multiple of the default
    band: int = BAND  # the cuts on each side that the kernel may reach
    known: bool = False  # whether the rows bring their own score

    Own = ScoreColumns
    Shared = StrataPlan
    numbers = ("bandwidth", "merges")

    def for_shared_program(self, rows: int) -> Estimator:
        slots = max(self.slots, cuts.most_strata(rows))
        return dataclasses.replace(self, strata=None, slots=slots, merges=float(self.merges))

    def spare(self, sample: Sample, xp: Any = jnp) -> dict[str, Array]:
        return {} if self.known else {"alpha": sample.spare_columns}

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return (variance,) if variance == "linearized" else ("pooled_linearized", "pooled_model")

    def arrange(self, sample: Sample, c: Any, given: Mapping[str, Any], xp: Any = jnp) -> Sample:
        each = cuts.rows_wanted(sample.rows.x.shape[1])
        count = self.strata or cuts.count_within(
            self.family.simple, sample, c, self.known, each, xp
        )
        shared = StrataPlan(xp.asarray(count, xp.int64), xp.asarray(count, xp.int64))
        return with_own(sample, ScoreColumns(given.get("score")))._replace(shared=shared)

    def score(self, theta: Params, row: Rows) -> Float[Array, "*n"]:
        """The fitted exposure."""
        # In this order a batch of α gives replicates × rows, which later passes read fastest.
        return row.own.score if self.known else theta["alpha"] @ row.z.T

    def _regress_within(self, sample: Sample, w: Weights, stratum: Array) -> tuple[Array, ...]:
        """Each slot's beta, total weight and status."""
        rows, sharing, slots = sample.rows, sample.shared.sharing, self.slots
        if isinstance(self.family, Family):
            data = rows.x, rows.y, w, rows.offset
            return regress_groups(self.family, *data, stratum, slots, sharing=sharing)
        betas, status = self.family.regress_in_strata(rows, w, stratum, slots, sharing)
        return betas, group_sums(w, stratum, slots), jnp.full(slots, status)

    def solve(self, sample: Sample, c: Weights) -> Solution:
        theta: Params = {}
        rows, status = sample.rows, jnp.zeros((), jnp.int32)
        if not self.known:
            theta, ok = fit_conditional(self.density, rows, c, self.batched)
            status = exposure_status(ok)
        scores = self.score(theta, rows)
        wanted = cuts.rows_wanted(sample.shared.own_terms(rows.x.shape[1]))
        smallest = None if self.merges is False else self.merges * wanted / 3
        bounds = cuts.find_cuts(
            scores, c, sample.shared.asked, self.slots, smallest, self.histogram, self.batched
        )
        stratum = cuts.assign(scores, bounds, self.batched)
        betas, sizes, fitted = self._regress_within(sample, rows.for_outcome(c), stratum)
        if rows.factor is not None:
            sizes, no_outcome = group_sums(c, stratum, self.slots), sizes == 0
            lost = unless(~no_outcome | (sizes == 0), Status.CURVE_NOT_IDENTIFIED)
            fitted = first_failure(lost, fitted)
        shares = sizes / sizes.sum()
        theta |= {"cuts": bounds, "betas": betas, "shares": shares, "beta": shares @ betas}
        return Solution(theta | {"failures": fitted}, first_failure(status, fitted.max()))

    def _score_equations(self, sample: Sample, c: Weights) -> RowFunction:
        if self.known:
            return lambda at, row: {}
        n = c.sum()
        return lambda at, row: self.density.conditional_equations(at, row, n, sample.columns)

    def equations(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        """The stack at the fitted cuts, for strata that share nothing.

        `spread` differentiates it a few cuts at a time.
        """

        def psi(at: Params, row: Rows) -> Params:
            stratum = cuts.assign(self.score(at, row), theta["cuts"])
            member = jax.nn.one_hot(stratum, len(theta["shares"]))
            return self._score_equations(sample, c)(at, row) | {
                "betas": jnp.outer(member, H(at["betas"][stratum], row, self.family)),
                "shares": member - at["shares"],
                "beta": at["betas"][stratum] - at["beta"],
            }

        return psi

    def adjustment(self, sample: Sample, theta: Params) -> Adjustment:
        return Adjustment(strata=cuts.assign(self.score(theta, sample.rows), theta["cuts"]))

    @property
    def parametric(self) -> bool:
        return self.family.linear

    def curve(
        self, sample: Sample, c: Weights, theta: Params, doses: Doses
    ) -> Float[Array, " doses"]:
        return theta["shares"] @ self.family.means(theta["betas"], doses.x, doses.level)

    def summands(self, theta: Any, x: np.ndarray | None, level: Any = None) -> Any:
        """Doses × strata × (the stratum's value, then its slopes in the stratum's coefficients)."""
        family = GAUSSIAN if x is None else self.family
        x = np.eye(len(theta["beta"])) if x is None else x
        used = theta["shares"] > 0
        values = family.means(theta["betas"], x, level, np).T * used
        slopes = family.slopes(theta["betas"], x, level).swapaxes(0, 1) * used[:, None]
        return values @ theta["shares"], np.concatenate([values[..., None], slopes], -1)

    def _every_step(
        self,
        sample: Sample,
        rows: Placed,
        c: Weights,
        theta: Params,
        values: Float[Array, "slots targets"],
        pull: Callable[[Array, Rows], Array],
        width: int,
    ) -> Spread:
        """For a pool of the strata's `values`, given a row's `pull` on it from any stratum."""
        gamma = {} if self.known else {name: theta[name] for name in self.density.blocks[2:]}
        score = linearize_score(
            self._score_equations(sample, c), gamma, sample.rows, c, self.spare(sample)
        )
        pool = Pool(
            lambda stratum, row: take(values, stratum) + pull(stratum, row),
            theta["shares"] @ values,
            width,
        )
        found = spread_with_moving_strata(
            sample, rows, c, theta, score, pool, self.bandwidth, self.band
        )
        if not reweighting.applies(sample.rows):
            return found
        added, ok = reweighting_terms(pull, rows, c, theta, self.all_spare(sample))
        status = first_failure(unless(ok, Status.SINGULAR_BREAD), found.status)
        return found._replace(influence=found.influence + added, status=status)

    def spread(
        self, sample: Sample, c: Weights, theta: Params, variance: str, doses: Any
    ) -> Spread:
        scores, betas = self.score(theta, sample.rows), theta["betas"]
        rows = Placed(sample.rows, cuts.assign(scores, theta["cuts"]), scores)
        within = linearize_within(
            self.family, rows, c, betas, variance == "pooled_linearized", sample.shared.sharing
        )
        values, slopes = betas, np.eye(betas.shape[1])
        if doses is not None:
            values, slopes = doses[..., 0].T, doses[..., 1:].swapaxes(0, 1)
        gains = within.gains(slopes)
        counts = group_sums(
            (sample.rows.for_outcome(c) > 0).astype(c.dtype), rows.stratum, len(betas)
        )
        saturated = (counts > 0) & (counts <= sample.shared.own_terms(betas.shape[1]))
        status = unless(~saturated.any(), Status.NO_RESIDUAL_FREEDOM)
        details = {"hidden": hidden_share(within, rows, c)}
        if variance == "linearized":

            def pull(stratum: Array, row: Rows) -> Array:
                return row_dot(take(gains, stratum), within.equations(stratum, row))

            found = self._every_step(sample, rows, c, theta, values, pull, gains[0].size)
            influence = found.influence
            if self.jackknife:
                influence += leverage_terms(within, slopes, rows, c, sample.sampling.cluster)
            whole = spread_of(influence, sample, c, first_failure(status, found.status))
            return whole._replace(details=found.details | details)
        influence = map_rows(
            lambda row: take(gains, row.stratum) @ within.equations(row.stratum, row.data),
            rows,
            gains[0].size,
        )
        if variance == "pooled_model":
            pooled = model_covariance(within, gains, rows, c)
        else:
            inflation = take(counts / jnp.maximum(counts - 1, 1), rows.stratum)
            pooled = (influence.T * c * inflation) @ influence / c.sum() ** 2
        return Spread(pooled, influence, status, details)

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return super().numbers_per_refit(n, p, k) + self.slots * k * k
