"""An outcome of one number: a measurement, a yes or no, a count or a cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxgps._data.design import one_column
from jaxgps._data.formulas import Terms
from jaxgps._data.study import Study
from jaxgps._errors import InputError, listing
from jaxgps._outcomes.glm.families import Family
from jaxgps._outcomes.outcome import MAIN, Learn, Outcome, Target, Targets

# VanderWeele and Ding's (2017) log risk ratio for a difference of one standard deviation.
_PER_SD = 0.91


@dataclass(frozen=True)
class Number(Outcome):
    model: Family

    proxy_keeps_shape = True

    def read(self, side: Terms, columns: dict[str, pd.Series]) -> tuple[Outcome, np.ndarray]:
        return replace(self, name=side.factors[0].expr), _numbers(side, columns, self.model)

    def placeholder(self, response: np.ndarray) -> float:
        return response.mean()

    def sort_keys(self, study: Study) -> list[np.ndarray]:
        return []

    def proxy(self, study: Study) -> Study:
        return study

    def for_smoothing(self, study: Study, learn: Learn) -> Study:
        return study

    @property
    def main(self) -> Targets:
        quantity = f"{self.model.measure} {self.name}"
        return Targets({None: MAIN}, quantity, of_chances=self.model.is_probability)

    def values(self, study: Study, target: Target) -> np.ndarray:
        return study.rows.y[study.with_outcome]

    def risk_ratios(
        self, study: Study, targets: Targets, contrast: Callable[[str], np.ndarray], sd: float
    ) -> tuple[np.ndarray, str]:
        if self.model.is_probability or not self.model.linear:
            return contrast("ratio"), ""
        rough = (
            "For a continuous outcome it is rough: a standard deviation counts as a ratio of 2.5."
        )
        return np.exp(_PER_SD * contrast("difference") / sd), rough

    def events(self, study: Study, target: Target) -> np.ndarray | None:
        counts = self.model.is_probability or self.model.takes_offset
        return study.observed + study.outcome_shift if counts else None

    def prose(self, shape: str) -> str:
        what = "risk" if self.model.is_probability else "mean"
        scale = "logit" if self.model.bounds[1] == 1 else "log"
        return f"The {what if self.model.linear else f'{scale} {what}'} was modelled as {shape}."

    @property
    def when_stratified(self) -> str | None:
        return None if self.model.linear else super().when_stratified


def _numbers(side: Terms, columns: dict[str, pd.Series], family: Family) -> np.ndarray:
    y = one_column(side, columns, yes_no=True)
    low, high = family.outcome_range
    if outside := int(((y < low) | (y > high)).sum()):
        levels, cure = np.unique(y), "Recode it, or choose another family."
        if high == 1 and len(levels) <= 5:
            event = levels[0] if levels[0] == 1 else levels[-1]
            cure = (
                f"Its values are {listing(float(v) if v % 1 else int(v) for v in levels)}: say "
                f"which is the event, as in 'I({side.text} == {event:g}) ~ ...'."
            )
        raise InputError(
            f"family={family.name!r} needs an outcome between {low} and {high}, but {side.text!r} "
            f"is outside that in {outside:,} rows. {cure}"
        )
    if np.ptp(y) == 0:
        raise InputError(f"The outcome {side.text!r} is constant, so there is nothing to explain.")
    return y
