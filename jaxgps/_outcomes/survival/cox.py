"""Cox's (1972) model, with a baseline hazard for each stratum, and Efron's or Breslow's ties.

Rows share risk sets, but only through a table of weighted totals at each time. So the derivative of
anything in a row's weight is its gradient in that table times the row's own entries. For the score
this gives Lin and Wei's (1989, JASA 84:1074) residuals, and it serves as well for a row moved to
another stratum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxgps._data.rows import Rows
from jaxgps._numerics.arrays import A, Beta, Either, Labels, Weights
from jaxgps._numerics.arrowhead import Sharing
from jaxgps._numerics.linalg import solve_definite
from jaxgps._numerics.links import LOG, Link
from jaxgps._numerics.newton import minimize
from jaxgps._numerics.status import Status, unless
from jaxgps._outcomes.model import PLAIN, OutcomeModel, Solver
from jaxgps._runtime.blocks import group_sums, places, take

# Of all rows' risk. A smaller risk set is lost in the rounding of running sums.
_RESOLUTION = 1e-13
_MOST_PREDICTOR = 50  # only keeps a row that is absent from a resample from overflowing


class Windows(NamedTuple, Generic[A]):
    """One time, or the edges of several spans over which to average a cumulative hazard."""

    times: A | None  # None for the cumulative hazard at each of the ranks
    ranks: A  # as in `FollowUp`


class Functionals(NamedTuple, Generic[A]):
    """Linear functions of the estimates, one along the first axis of each array."""

    beta: A  # × terms
    shares: A | None = None  # × slots: of the strata's shares
    hazards: A | None = None  # × slots × windows: of their cumulative hazards
    windows: Windows[A] | None = None  # the same for all


def _entries(beta: Array, row: Rows) -> Float[Array, " 4"]:
    """What a row adds at its exit: its risk; and with an event, that, one and its log risk."""
    predictor, event = row.x[1:] @ beta, row.y.event
    risk = jnp.exp(jnp.minimum(predictor, _MOST_PREDICTOR))
    return jnp.stack([risk, event * risk, event, event * predictor])


def _among_copies(gone: Array, rows: Array, people: Array) -> list[Array]:
    """Where a row's turn stands for those of several people: their two Gauss quadrature nodes."""
    rows, people = jnp.maximum(rows, 1), jnp.maximum(people, 1)
    middle, spread = (
        gone + (1 / rows - 1 / people) / 2,
        jnp.sqrt((1 / rows**2.0 - 1 / people**2.0).clip(0) / 12),
    )
    return [middle - spread, middle + spread]


class RiskSets:
    """Cells are each stratum's times of exit, in order, from 1. Building them takes n log n."""

    def __init__(
        self, efron: bool, rows: Rows, w: Weights, strata: Labels | None = None, slots: int = 1
    ) -> None:
        # Running sums over strata cancel, which single precision would not survive.
        self.rows, self.w = rows._replace(x=rows.x.astype(float)), w.astype(float)
        self.efron, self.slots, self.size = efron, slots, len(w) + 1
        self.keys = None if strata is None else jnp.sort(self._key(strata, rows.y.rank))
        self.starts = self._cell(jnp.arange(slots), jnp.zeros(slots, jnp.int32))
        self.enter, self.leave = self.span(0 if strata is None else strata, rows)
        if efron:
            # Events tied in a cell take turns, each with fewer of the others still at risk.
            self.tied = group_sums(1 * (w * rows.y.event > 0), self.leave, self.size)
            ends, turn = jnp.cumsum(self.tied), jnp.arange(len(w))
            passed = jnp.cumsum(group_sums(jnp.ones_like(ends), ends, self.size))[:-1]
            self.turns = jnp.where(turn < ends[-1], passed, 0)
            tied = take(self.tied, self.turns)
            gone = (turn - take(ends, self.turns) + tied) / jnp.maximum(tied, 1)
            self.gone = [jnp.where(tied > 0, gone, 0)]
            if rows.y.copies is not None:
                people = group_sums(rows.y.copies * (w * rows.y.event > 0), self.leave, self.size)
                self.gone = _among_copies(self.gone[0], tied, take(people, self.turns))

    def _key(self, stratum: Array | int, rank: Array) -> Array:
        return jnp.asarray(stratum, jnp.int64) * self.size + rank

    def _cell(self, stratum: Array | int, rank: Array) -> Array:
        """The stratum's last at or before a time."""
        if self.keys is None:
            return rank
        return places(self.keys, self._key(stratum, rank), "right")

    def span(self, stratum: Array | int, row: Rows) -> tuple[Array, Array]:
        """In that stratum, a row is at risk in the cells after the first, up to the second."""
        start, entry = self.starts[stratum] + 0 * row.y.rank, row.y.entry_rank
        leave = jnp.clip(self._cell(stratum, row.y.rank), start + 1, self.size - 1)
        return start if entry is None else self._cell(stratum, entry), leave

    def totals(self, beta: Array) -> Float[Array, "cells 4"]:
        each = self.w[:, None] * jax.vmap(_entries, (None, 0))(beta, self.rows)
        entering = group_sums(each[:, 0], self.enter, self.size)
        return group_sums(each, self.leave, self.size) - entering[:, None] * np.eye(4)[0]

    def _over_ties(self, function: Callable[[Array, Array], Array], totals: Array) -> Array:
        """Each cell's mean of `function(size of the risk set, the least size that counts)`."""
        at_risk = lax.cumsum(totals[:, 0], reverse=True)
        least = lax.stop_gradient(_RESOLUTION * at_risk.max())
        whole = function(at_risk, least)
        if not self.efron:
            return whole
        before, leaving = take(at_risk, self.turns), take(totals[:, 1], self.turns)
        each = sum(function(before - gone * leaving, least) for gone in self.gone) / len(self.gone)
        sums = group_sums(jnp.asarray(each), self.turns, self.size)
        return jnp.where(self.tied > 0, sums / jnp.maximum(self.tied, 1), whole)

    def log_likelihood(self, totals: Array) -> Array:
        logs = self._over_ties(lambda size, least: jnp.log(jnp.maximum(size, least)), totals)
        return totals[:, 3].sum() - totals[:, 2] @ logs

    def hazards(self, totals: Array, windows: Windows) -> Float[Array, "slots windows"]:
        """Each stratum's cumulative hazard where the predictor is zero."""
        jumps = totals[:, 2] * self._over_ties(
            lambda size, least: (size > least) / jnp.maximum(size, least), totals
        )
        cells = self._cell(jnp.arange(self.slots)[:, None], windows.ranks[None])

        def until(values: Array) -> Array:
            running = jnp.cumsum(values)
            return running[cells] - running[self.starts, None]

        if windows.times is None or len(windows.times) == 1:
            return until(jumps)
        times = jnp.zeros(self.size).at[self.leave].set(self.rows.y.time)
        areas = windows.times * until(jumps) - until(jumps * times)
        return jnp.diff(areas) / jnp.diff(windows.times)

    def solve(self) -> tuple[Array, Array]:
        events = self.w @ self.rows.y.event

        def loss(beta: Array, _: Array) -> Array:
            return -self.log_likelihood(self.totals(beta)) / events

        # To the minimizer, the whole sample is one row.
        start, one = jnp.zeros(self.rows.x.shape[1] - 1), jnp.ones(1)
        beta, found = minimize(loss, start, one, one, strict=True)
        totals = self.totals(beta)
        lost = totals[:, 2] @ self._over_ties(lambda size, least: 1.0 * (size <= least), totals)
        return beta, unless(found & (lost < 1e-6 * events), Status.SEPARATION)

    def linearize(
        self, beta: Array, targets: Functionals
    ) -> tuple[Callable[..., Array], Array, Array]:
        """The targets' derivative in a row's weight, as a function of a stratum and the row; each
        row's share of the information, whose weighted mean is one; and whether beta has any."""
        totals, rates = self.totals(beta), jax.jacfwd(self.totals)(beta)
        score_in_totals, change = jax.linearize(jax.grad(self.log_likelihood), totals)
        mixed = jax.vmap(change, 2, 2)(rates)
        hessian = jax.hessian(lambda at: (score_in_totals * self.totals(at)).sum())(beta)
        information = -hessian - jnp.tensordot(rates, mixed, ((0, 1), (0, 1)))
        inverse, kept = solve_definite(information, jnp.eye(len(beta)))

        slopes, direct = targets.beta, 0.0
        if targets.windows is not None:
            windows = jax.tree.map(lambda each: each[0], targets.windows)
            back = jax.vjp(lambda at: self.hazards(at, windows), totals)[1]
            direct = jax.vmap(back, 0, 2)(targets.hazards)[0]
            slopes += jnp.tensordot(direct, rates, ((0, 1), (0, 1)))
        gain = slopes @ inverse
        table = direct + mixed @ gain.T

        def derivative(stratum: Array | int, row: Rows) -> Array:
            enter, leave = self.span(stratum, row)

            def times_entries(gradient: Array, at: Array) -> Array:
                entries = _entries(at, row)
                return entries @ take(gradient, leave) - entries[0] * take(gradient, enter)[0]

            return times_entries(table, beta) + gain @ jax.grad(times_entries, 1)(
                score_in_totals, beta
            )

        x = self.rows.x[:, 1:]
        expected = (score_in_totals[self.enter, 0] - score_in_totals[self.leave, 0]) * jnp.exp(
            jnp.minimum(x @ beta, _MOST_PREDICTOR)
        )
        x -= (self.w * expected) @ x / (self.w @ expected)
        leverage = expected * ((x @ inverse) * x).sum(1)
        return derivative, leverage * self.w.sum() / (self.w @ leverage), kept.all()


@dataclass(frozen=True)
class Cox(OutcomeModel):
    """The response is a `FollowUp`, and the mean a relative hazard. Beta has no intercept."""

    efron: bool = True

    has_likelihood = False
    couples_rows = True
    stratum_baseline = "baseline hazard"

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"Cox, {'Efron' if self.efron else 'Breslow'}'s ties"

    @property
    def scale(self) -> Link:
        return LOG

    def constraints(self, k: int) -> np.ndarray:
        return np.eye(k)[None, :, 1:]

    def stratum_directions(self, k: int) -> np.ndarray:
        return np.eye(k, 1)  # the intercept, which the baseline hazard stands for

    def response(self, predictors: Either, xp: ModuleType = jnp) -> Either:
        return xp.exp(predictors[..., 0])

    def risk_sets(self, rows: Rows, w: Weights, strata: Labels | None, slots: int) -> RiskSets:
        return RiskSets(self.efron, rows, w, strata, slots)

    def regress(self, rows: Rows, w: Weights, solver: Solver = PLAIN) -> tuple[Beta, Array]:
        beta, status = self.risk_sets(rows, w, None, 1).solve()
        return beta.astype(w.dtype), status

    def regress_in_strata(
        self, rows: Rows, w: Weights, strata: Labels, slots: int, sharing: Sharing | None
    ) -> tuple[Array, Array, Array]:
        beta, status = self.risk_sets(rows, w, strata, slots).solve()
        betas = jnp.tile(beta.astype(w.dtype), (slots, 1))
        return betas, group_sums(w, strata, slots), jnp.full(slots, status)

    def refusal(self, method: str) -> str:
        return (
            f"method={method!r} has no form for a time to an event. For hazard ratios use "
            "'stratified', 'balanced' or 'weighted'; for doubly robust risks, 'flexible'."
        )
