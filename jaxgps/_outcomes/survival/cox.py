"""Cox's model, with a baseline hazard for each stratum.

Rows share risk sets, but only through a table of weighted totals at each time. So the derivative of
anything in a row's weight is its gradient in that table times the row's own entries. For the score
this gives Lin and Wei's residuals, and it serves as well for a row moved to another stratum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxgps._data.rows import Labels, Rows, Weights
from jaxgps._numerics.linalg import solve_definite
from jaxgps._numerics.newton import minimize
from jaxgps._numerics.status import Status, unless
from jaxgps._outcomes.families import Outcome
from jaxgps._runtime.blocks import group_sums, take

# Of all rows' risk. A smaller risk set is lost in the rounding of running sums.
_RESOLUTION = 1e-13


class Windows(NamedTuple):
    """One time, or the edges of several spans over which to average a cumulative hazard."""

    times: Float[Array, " edges"]
    ranks: Int[Array, " edges"]


class Targets(NamedTuple):
    """Linear functions of beta, the strata's shares, and their cumulative hazards in `windows`."""

    beta: Float[Array, "targets terms"]
    shares: Any = None  # targets × slots
    hazards: Any = None  # targets × slots × windows
    windows: Windows | None = None


def _entries(beta: Array, row: Rows) -> Float[Array, " 4"]:
    """What a row adds at its exit: its risk; and with an event, that, one and its log risk."""
    predictor, event = row.x[1:] @ beta, row.full.event
    risk = jnp.exp(jnp.minimum(predictor, 50))
    return jnp.stack([risk, event * risk, event, event * predictor])


class RiskSets:
    """Cells are each stratum's times of exit, in order, from 1. Building them takes n log n."""

    def __init__(
        self, efron: bool, rows: Rows, w: Weights, strata: Labels | None = None, slots: int = 1
    ) -> None:
        # Running sums over strata cancel, which single precision would not survive.
        self.rows, self.w = rows._replace(x=rows.x.astype(float)), w.astype(float)
        self.efron, self.slots, self.size = efron, slots, len(w) + 1
        self.keys = None if strata is None else jnp.sort(self._key(strata, rows.full.rank))
        self.starts = self._cell(jnp.arange(slots), jnp.zeros(slots, jnp.int32))
        self.enter, self.leave = self.span(0 if strata is None else strata, rows)
        if efron:
            # Events tied in a cell take turns, each with fewer of the others still at risk.
            self.tied = group_sums(1 * (w * rows.full.event > 0), self.leave, self.size)
            ends, turn = jnp.cumsum(self.tied), jnp.arange(len(w))
            passed = jnp.cumsum(group_sums(jnp.ones_like(ends), ends, self.size))[:-1]
            self.turns = jnp.where(turn < ends[-1], passed, 0)
            tied = take(self.tied, self.turns)
            gone = (turn - take(ends, self.turns) + tied) / jnp.maximum(tied, 1)
            self.gone = jnp.where(tied > 0, gone, 0)

    def _key(self, stratum: Any, rank: Array) -> Array:
        return jnp.asarray(stratum, jnp.int64) * self.size + rank

    def _cell(self, stratum: Any, rank: Array) -> Array:
        """The stratum's last at or before a time."""
        if self.keys is None:
            return rank
        return jnp.searchsorted(self.keys, self._key(stratum, rank), "right")

    def span(self, stratum: Any, row: Rows) -> tuple[Array, Array]:
        """In that stratum, a row is at risk in the cells after the first, up to the second."""
        start, entry = self.starts[stratum] + 0 * row.full.rank, row.full.entry_rank
        leave = jnp.clip(self._cell(stratum, row.full.rank), start + 1, self.size - 1)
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
        sizes = take(at_risk, self.turns) - self.gone * take(totals[:, 1], self.turns)
        sums = group_sums(function(sizes, least), self.turns, self.size)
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

        if len(windows.times) == 1:
            return until(jumps)
        times = jnp.zeros(self.size).at[self.leave].set(self.rows.full.time)
        areas = windows.times * until(jumps) - until(jumps * times)
        return jnp.diff(areas) / jnp.diff(windows.times)

    def solve(self) -> tuple[Array, Array]:
        events = self.w @ self.rows.full.event

        def loss(beta: Array, _: Any) -> Array:
            return -self.log_likelihood(self.totals(beta)) / events

        # To the minimizer, the whole sample is one row.
        start, one = jnp.zeros(self.rows.x.shape[1] - 1), jnp.ones(1)
        beta, found = minimize(loss, start, one, one, strict=True)
        totals = self.totals(beta)
        lost = totals[:, 2] @ self._over_ties(lambda size, least: 1.0 * (size <= least), totals)
        return beta, unless(found & (lost < 1e-6 * events), Status.SEPARATION)

    def linearize(self, beta: Array, targets: Targets) -> tuple[Callable[..., Array], Array, Array]:
        """The targets' derivative in a row's weight, as a function of a stratum and the row; each
        row's share of the information, whose weighted mean is one; and whether beta has any."""
        totals, rates = self.totals(beta), jax.jacfwd(self.totals)(beta)
        worth, change = jax.linearize(jax.grad(self.log_likelihood), totals)
        tilt = jax.vmap(change, 2, 2)(rates)
        bend = jax.hessian(lambda at: (worth * self.totals(at)).sum())(beta)
        information = -bend - jnp.tensordot(rates, tilt, ((0, 1), (0, 1)))
        inverse, kept = solve_definite(information, jnp.eye(len(beta)))

        slopes, direct = targets.beta, 0.0
        if (windows := targets.windows) is not None:
            back = jax.vjp(lambda at: self.hazards(at, windows), totals)[1]
            direct = jax.vmap(back, 0, 2)(targets.hazards)[0]
            slopes += jnp.tensordot(direct, rates, ((0, 1), (0, 1)))
        gain = slopes @ inverse
        table = direct + tilt @ gain.T

        def pull(stratum: Any, row: Rows) -> Array:
            enter, leave = self.span(stratum, row)

            def credit(gradient: Array, at: Array) -> Array:
                entries = _entries(at, row)
                return entries @ take(gradient, leave) - entries[0] * take(gradient, enter)[0]

            return credit(table, beta) + gain @ jax.grad(credit, 1)(worth, beta)

        x = self.rows.x[:, 1:]
        expected = (worth[self.enter, 0] - worth[self.leave, 0]) * jnp.exp(
            jnp.minimum(x @ beta, 50)
        )
        x -= (self.w * expected) @ x / (self.w @ expected)
        leverage = expected * ((x @ inverse) * x).sum(1)
        return pull, leverage * self.w.sum() / (self.w @ leverage), kept.all()


@dataclass(frozen=True)
class Hazards(Outcome):
    """A right-censored time to an event, perhaps with delayed entry. Beta has no intercept."""

    efron: bool = True

    has_likelihood = False
    couples_rows = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"Cox, {'Efron' if self.efron else 'Breslow'}'s ties"

    def expansion(self, k: int) -> np.ndarray:
        return np.eye(k)[None, :, 1:]

    def labels(self, terms: Sequence[str], levels: Sequence[Any]) -> list[str]:
        return list(terms[1:])

    def regress(self, rows: Rows, w: Weights, lenient: bool = False) -> tuple[Array, Array]:
        beta, status = RiskSets(self.efron, rows, w).solve()
        return beta.astype(w.dtype), status
