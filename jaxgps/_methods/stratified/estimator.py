"""The paper's stratified estimator: a regression in each stratum of the score, then pooled.

Garès, Chauvet and Hajage (2022, Biometrical Journal 64:33), after Imai and van Dyk (2004, JASA
99:854).

With an offset the curve is a rate, standardized to the person-time that was observed. The score is
then fitted to that person-time, and each stratum's rate counts by its share of it. The coefficients
are still pooled by the strata's sizes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgps._data.rows import Doses, Rows
from jaxgps._inference.linearize import Blocks, RowFunction
from jaxgps._methods.stratified import cuts
from jaxgps._methods.stratified.linearized_variance import (
    BAND,
    Pool,
    linearize_score,
    variance_with_moving_strata,
)
from jaxgps._methods.stratified.regressions import (
    PlacedRows,
    leverage_terms,
    linearize_within,
    mean_leverage,
    model_covariance,
    reweighting_terms,
)
from jaxgps._nuisance import reweighting
from jaxgps._nuisance.densities import fit_conditional
from jaxgps._numerics.arrays import Arrays, Params, Weights
from jaxgps._numerics.arrowhead import Sharing
from jaxgps._numerics.status import Status, first_failure, unless
from jaxgps._outcomes.glm.families import GAUSSIAN
from jaxgps._outcomes.model import Level
from jaxgps._runtime.blocks import Tree, group_sums, map_rows, row_dot, take
from jaxgps._stack.estimator import (
    Adjustment,
    Estimator,
    Sample,
    Solution,
    Variance,
    exposure_status,
    variance_from,
    with_own,
)


class ScoreColumns(NamedTuple):
    score: Float[Array, "*n"] | None = None  # computed elsewhere, and treated as known


class StrataPlan(NamedTuple):
    asked: Int[Array, ""]  # how many strata to cut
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
    merges: bool | float = True  # whether strata that ties leave too small join a neighbour
    bandwidth: float = 1.0  # as a multiple of the default
    band: int = BAND  # the cuts on each side that the kernel may reach
    known: bool = False  # whether the rows bring their own score

    numbers = ("bandwidth", "merges")

    def for_rows(self, rows: int, any_options: bool = False) -> Estimator:
        slots = max(self.slots, cuts.most_strata(rows))
        if any_options:
            return replace(self, strata=None, slots=slots, merges=float(self.merges))
        return self if self.strata else replace(self, slots=slots)

    def inactive(self, sample: Sample, xp: ModuleType = jnp) -> dict[str, Array]:
        return {} if self.known else {"alpha": sample.inactive_columns}

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return (variance,) if variance == "linearized" else ("pooled_linearized", "pooled_model")

    def arrange(self, sample: Sample, c: Weights, given: Params, xp: ModuleType = jnp) -> Sample:
        each = cuts.rows_wanted(sample.rows.x.shape[1])
        count = self.strata or xp.minimum(
            cuts.count_within(self.model, sample, c, self.known, each, xp), self.slots
        )
        shared = StrataPlan(xp.asarray(count, xp.int64), xp.asarray(count, xp.int64))
        return with_own(sample, ScoreColumns(given.get("score")))._replace(shared=shared)

    def score(self, theta: Params, row: Rows) -> Float[Array, "*n"]:
        """The fitted exposure."""
        # In this order a batch of α gives replicates × rows, which later passes read fastest.
        return row.own.score if self.known else theta["alpha"] @ row.z.T

    def _placed(self, sample: Sample, theta: Params) -> PlacedRows:
        scores = self.score(theta, sample.rows)
        return PlacedRows(sample.rows, cuts.assign(scores, theta["cuts"]), scores)

    def solve(self, sample: Sample, c: Weights) -> Solution:
        theta: Params = {}
        rows, status = sample.rows, jnp.zeros((), jnp.int32)
        population = rows.population_weights(c)
        if not self.known:
            theta, ok = fit_conditional(self.density, rows, population, self.batched)
            status = exposure_status(ok)
        scores = self.score(theta, rows)
        wanted = cuts.rows_wanted(sample.shared.own_terms(rows.x.shape[1]))
        smallest = None if self.merges is False else self.merges * wanted / 3
        bounds = cuts.find_cuts(
            scores, c, sample.shared.asked, self.slots, smallest, self.histogram, self.batched
        )
        stratum = cuts.assign(scores, bounds, self.batched)
        betas, sizes, fitted = self.model.regress_in_strata(
            rows, rows.for_outcome(c), stratum, self.slots, sample.shared.sharing
        )
        if rows.factor is not None:
            sizes, no_outcome = group_sums(c, stratum, self.slots), sizes == 0
            lost = unless(~no_outcome | (sizes == 0), Status.CURVE_NOT_IDENTIFIED)
            fitted = first_failure(lost, fitted)
        if rows.person_time is not None:
            theta["time_shares"] = group_sums(population, stratum, self.slots) / c.sum()
        shares = sizes / sizes.sum()
        theta |= {"cuts": bounds, "betas": betas, "shares": shares, "beta": shares @ betas}
        return Solution(theta | {"failures": fitted}, first_failure(status, fitted.max()))

    def _score_equations(self, sample: Sample, c: Weights) -> RowFunction:
        if self.known:
            return lambda at, row: {}
        n = c.sum()
        return lambda at, row: reweighting.over_population(
            row, self.density.conditional_equations(at, row, n, sample.columns)
        )

    def _score_stack(
        self, sample: Sample, c: Weights, theta: Params
    ) -> tuple[RowFunction, Params, Params]:
        """Return the equations behind the score, their parameters, and marks on inactive ones."""
        psi = self._score_equations(sample, c)
        gamma = {} if self.known else {name: theta[name] for name in self.density.blocks[2:]}
        if self.known or sample.rows.dropout_weight is None:
            return psi, gamma, self.inactive(sample)

        # The person-time to which the score is fitted rests on the model of dropout.
        def after_dropout(at: Params, row: Rows) -> Blocks:
            return reweighting.equations(at, row) | psi(at, reweighting.weighted(at, row))

        gamma |= {name: theta[name] for name in reweighting.BLOCKS if name in theta}
        return after_dropout, gamma, self.all_inactive(sample)

    def equations(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        """The stack at the fitted cuts, for strata that share nothing.

        `variance_of` differentiates it a few cuts at a time.
        """

        def psi(at: Params, row: Rows) -> Params:
            stratum = cuts.assign(self.score(at, row), theta["cuts"])
            member = jax.nn.one_hot(stratum, len(theta["shares"]))
            blocks = self._score_equations(sample, c)(at, row)
            if "time_shares" in at:
                blocks["time_shares"] = row.for_population(member - at["time_shares"])
            return blocks | {
                "betas": jnp.outer(member, self.model.equations(at["betas"][stratum], row)),
                "shares": member - at["shares"],
                "beta": at["betas"][stratum] - at["beta"],
            }

        return psi

    def adjustment(self, sample: Sample, theta: Params) -> Adjustment:
        return Adjustment(strata=self._placed(sample, theta).stratum)

    @property
    def parametric(self) -> bool:
        return self.model.linear

    def curve(
        self, sample: Sample, c: Weights, theta: Params, doses: Doses
    ) -> Float[Array, " doses"]:
        means = self.model.means(theta["betas"], doses.x, doses.level)
        return theta.get("time_shares", theta["shares"]) @ means

    def gradients(
        self, theta: Arrays, x: np.ndarray | None, level: Level = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Doses × strata × (the stratum's value, then its slopes in the stratum's coefficients).

        For a rate, that value is the pooled rate in every stratum. A last column has the stratum's
        excess over it, which a row brings to the pool in proportion to its person-time.
        """
        model, of_beta = (GAUSSIAN, True) if x is None else (self.model, False)
        x = np.eye(len(theta["beta"])) if x is None else x
        used = theta["shares"] > 0
        values = model.means(theta["betas"], x, level, np).T * used
        slopes = model.slopes(theta["betas"], x, level).swapaxes(0, 1) * used[:, None]
        columns = [values[..., None], slopes]
        if "time_shares" in theta and of_beta:
            columns.append(np.zeros_like(columns[0]))
        elif "time_shares" in theta:
            rate = (values @ theta["time_shares"])[:, None] * used
            mean_time = theta["time_shares"] / np.where(used, theta["shares"], 1)
            columns = [rate[..., None], slopes * mean_time[:, None], (values - rate)[..., None]]
            values = rate
        return values @ theta["shares"], np.concatenate(columns, -1)

    def _every_step(
        self,
        sample: Sample,
        rows: PlacedRows,
        c: Weights,
        theta: Params,
        values: Float[Array, "slots targets"],
        effect: Callable[[Array, Rows], Array],
        width: int,
    ) -> Variance:
        """For a pool of the strata's `values`, given a row's `effect` on it from any stratum."""
        psi, gamma, inactive = self._score_stack(sample, c, theta)
        score = linearize_score(psi, gamma, sample.rows, c, inactive)
        pool = Pool(
            lambda stratum, row: take(values, stratum) + effect(stratum, row),
            theta["shares"] @ values,
            width,
        )
        found = variance_with_moving_strata(
            sample, rows, c, theta, score, pool, self.bandwidth, self.band
        )
        if not reweighting.applies(sample.rows):
            return found
        added, ok = reweighting_terms(effect, rows, c, theta, self.all_inactive(sample))
        status = first_failure(unless(ok, Status.SINGULAR_BREAD), found.status)
        return found._replace(influence=found.influence + added, status=status)

    def variance_of(
        self, sample: Sample, c: Weights, theta: Params, variance: str, targets: Tree
    ) -> Variance:
        rows, betas = self._placed(sample, theta), theta["betas"]
        within = linearize_within(
            self.model, rows, c, betas, variance == "pooled_linearized", sample.shared.sharing
        )
        values, slopes, excess = betas, np.eye(betas.shape[1]), None
        if targets is not None and "time_shares" in theta:
            mean_time = sample.rows.for_population(c).sum() / c.sum()
            targets, excess = targets[..., :-1], targets[..., -1].T / mean_time
        if targets is not None:
            values, slopes = targets[..., 0].T, targets[..., 1:].swapaxes(0, 1)
        gains = within.gains(slopes)
        copies = sample.sampling.copies(c) * (sample.rows.for_outcome(c) > 0)
        counts = group_sums(copies, rows.stratum, len(betas))
        saturated = (counts > 0) & (counts <= sample.shared.own_terms(betas.shape[1]))
        status = unless(~saturated.any(), Status.NO_RESIDUAL_FREEDOM)
        details = {"hidden": mean_leverage(within, rows, c)}
        if variance == "linearized":

            def effect(stratum: Array, row: Rows) -> Array:
                on_fit = row_dot(take(gains, stratum), within.equations(stratum, row))
                if excess is None:
                    return on_fit
                return on_fit + row.for_population(take(excess, stratum))

            found = self._every_step(sample, rows, c, theta, values, effect, gains[0].size)
            influence = found.influence
            if self.jackknife:
                influence += leverage_terms(within, slopes, rows, c, sample.sampling)
            whole = variance_from(influence, sample, c, first_failure(status, found.status))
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
        return Variance(pooled, influence, status, details)

    def numbers_per_refit(self, n: int, p: int, k: int) -> int:
        return super().numbers_per_refit(n, p, k) + self.slots * k * k
