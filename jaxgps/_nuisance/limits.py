"""Hard limits on the dose, as that nobody cuts down by more cigarettes than they smoke.

A model of centre and spread gives every row some chance of every dose. Where it expects many rows
at one end of a variable to reach a dose, and none does, the data overrule it. The rule is ours.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxgps._nuisance.exposure import Exposure
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.splines import crowded_levels
from jaxgps._numerics.weighted import quantile

# Finding no row where this many are expected has a chance of 6 in a million, which allows
# for trying each end and dose of ten variables. More variables raise it to match.
_EXPECTED, _VARIABLES = 12.0, 10
_DOSES = 61  # at which limits are looked for


class Limit(NamedTuple):
    """No row with a variable beyond `cut` had `dose`, or one beyond it."""

    variable: int  # a covariate; the score comes after the last
    end: int  # 1 for the rows above the cut, −1 for those below
    cut: float  # on the variable's standardized scale
    side: int  # 1 for the doses from `dose` up, −1 for those from it down
    dose: float  # the nearest that those rows did not reach

    def binds(self, variables: np.ndarray) -> np.ndarray:
        return self.end * variables[self.variable] > self.end * self.cut


def doses_tried(data: TrainingRows) -> np.ndarray:
    return np.unique(quantile(data.t, crowded_levels(_DOSES), data.c, "nearest"))


def find_limits(exposure: Exposure, doses: np.ndarray) -> Iterator[Limit]:
    data, rows = exposure.selection.subsample.by_assignment(), exposure.selection.rows
    variables = np.vstack([data.x, exposure.score[rows]])
    # A row's dose pulls its own score towards it, and pushes its held-out score away. Either could
    # pass for a limit, so a row is beyond a cut only by both, and within it by either.
    held_out = np.vstack([data.x, exposure.held_out_score])
    enough = _EXPECTED + np.log(max(len(variables) / _VARIABLES, 1))
    # Copies of a row, and rows that got their dose together, are one chance to reach a dose.
    unit = data.cluster
    if unit is None:
        keys = data.fingerprint + data.t / data.t.std()
        unit = np.unique(keys.round(9), return_inverse=True)[1]
    separate = 1 / np.bincount(unit)[unit]
    # The model is of the weighted rows, so it vouches only for their effective number.
    weights = data.of_one(data.c)
    for side in (1, -1):
        chances = exposure.gps.tail(doses[:, None], side, rows) * separate
        common = chances.sum(1) > enough
        greatest = chances.max(1)
        order = np.argsort(-side * data.t)
        last = np.searchsorted(-side * data.t[order], -side * doses, "right") - 1
        for j, end in itertools.product(range(len(variables)), (1, -1)):
            both = end * variables[j], end * held_out[j]
            values = np.minimum(*both)
            cuts = np.maximum.accumulate(np.maximum(*both)[order])[last.clip(0)]
            beyond = data.n - np.searchsorted(np.sort(values), cuts, "right")
            for i in np.flatnonzero(common & (beyond * greatest > enough)):
                outer = weights * (values > cuts[i])
                if (chances[i] @ outer) ** 2 > enough * (chances[i] @ outer**2):
                    yield Limit(j, end, end * cuts[i], side, doses[i])


def ruled_out(limits: Iterable[Limit], variables: np.ndarray, doses: np.ndarray) -> np.ndarray:
    """Whether a limit forbids each row its dose. `doses` broadcasts against rows."""
    ceilings = {side: np.full(variables.shape[1], np.inf) for side in (1, -1)}
    for limit in limits:
        ceiling = ceilings[limit.side]
        np.minimum(ceiling, limit.side * limit.dose, out=ceiling, where=limit.binds(variables))
    return (doses >= ceilings[1]) | (-doses >= ceilings[-1])
