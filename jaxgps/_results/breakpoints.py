"""The jumps and kinks that a smooth curve's scenarios agree on."""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgps._errors import ends_in_words
from jaxgps._inference.scenarios import Scenarios
from jaxgps._numerics.weighted import quantile
from jaxgps._outcomes.outcome import Outcome

_PROBABLE = 0.8  # from which one is reported. docs/evidence/sharp-curves.md has the rates
_NEAR = 0.1  # the share of the rows to each side, within which places are one breakpoint
_NOUNS = {
    "jump": "jumps, or changes too fast for the data to tell the difference,",
    "kink": "has a kink, or turns too fast for the data to tell the difference,",
}


class Breakpoint(NamedTuple):
    kind: str  # "jump" or "kink"
    dose: float  # its posterior median
    lower: float  # of a 95% interval
    upper: float
    probability: float
    category: Hashable = None  # whose curve has it, if the outcome has several

    def in_words(self, exposure: str) -> str:
        whose = "" if self.category is None else f" of {self.category!r}"
        digits = 1 - math.floor(math.log10(self.upper - self.lower))
        dose, (lower, upper) = f"{round(self.dose, digits) + 0.0:.12g}", ends_in_words(*self[2:4])
        return (
            f"The curve{whose} {_NOUNS[self.kind]} at {exposure} = {dose} (95% interval {lower} "
            f"to {upper}; probability {min(self.probability, 0.99):.0%})."
        )


def _of_one_curve(imputed: list[Scenarios | None]) -> Iterator[Breakpoint]:
    """Each imputation's scenarios have an equal share."""
    present = [each for each in imputed if each is not None]
    starts = np.cumsum([0, *(len(each.chances) for each in present)])
    scenario = np.concatenate([v.scenario + at for v, at in zip(present, starts, strict=False)])
    chances = np.concatenate([each.chances for each in present]) / len(imputed)
    jumps, kinks, levels, low, high = map(
        np.concatenate, zip(*(v.places for v in present), strict=True)
    )
    sizes = np.abs(np.concatenate([each.sizes for each in present]))
    for kind, left in (("jump", jumps), ("kink", kinks)):
        while left.any():
            near = np.abs(levels[left, None] - levels[left]) < _NEAR
            members = np.flatnonzero(left)[near[(near @ chances[scenario[left]]).argmax()]]
            left[members] = False
            # A scenario may have a slight one beside the one that is meant.
            members = members[np.argsort(-sizes[members])]
            members = members[np.unique(scenario[members], return_index=True)[1]]
            if (probability := (weights := chances[scenario[members]]).sum()) < _PROBABLE:
                break
            dose = quantile((low + high)[members] / 2, 0.5, weights)
            ends = quantile(low[members], 0.025, weights), quantile(high[members], 0.975, weights)
            yield Breakpoint(kind, *map(float, (dose, *ends, min(probability, 1))))


def breakpoints(
    outcome: Outcome, imputed: list[tuple[Scenarios | None, ...]]
) -> tuple[Breakpoint, ...]:
    """From each imputation's scenarios, for each of the outcome's predictors."""
    found = (
        each._replace(category=category)
        for category, *scenarios in zip(outcome.categories, *imputed, strict=False)
        if any(scenarios)
        for each in _of_one_curve(scenarios)
    )
    return tuple(sorted(found, key=lambda each: each.dose))


def breakpoint_table(found: tuple[Breakpoint, ...]) -> pd.DataFrame:
    table = pd.DataFrame(found, columns=list(Breakpoint._fields))
    table = table.astype(dict.fromkeys(Breakpoint._fields[1:5], float))
    return table.dropna(axis=1) if len(table) else table.drop(columns="category")
