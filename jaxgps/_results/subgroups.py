"""The result of a fit by subgroups: each one's own, and what ties them together."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, cast

import numpy as np
import pandas as pd

from jaxgps._diagnostics.empty_doses import Gaps
from jaxgps._errors import listing, naming, noting
from jaxgps._inference.curve import Curve
from jaxgps._inference.linking import Linking
from jaxgps._inference.rubin import pool
from jaxgps._inference.wald import Test
from jaxgps._methods.analysis import Analysis
from jaxgps._outcomes.outcome import Target
from jaxgps._results.about import About
from jaxgps._results.fitted import Fitted, NotForThisFit
from jaxgps._results.hypotheses import AnalysisGrid, coefficients, shape_test
from jaxgps._results.saved import Group, Saved, SavedTests, looked_up, needs_rows
from jaxgps._results.tables import Frame, outer_level, stacked_if_any


@dataclass(frozen=True)
class Subgroups:
    by: str
    parts: Mapping[Hashable, Group]
    notes: tuple[str, ...]
    linkings: tuple[Linking | None, ...]  # for each imputation
    without_a_group: str = ""  # how many rows were dropped for lacking one

    @property
    def analyses(self) -> tuple[Analysis, ...]:
        raise NotForThisFit(
            f"That belongs to one group. Take one of fit.groups: {listing(self.parts)}."
        )

    def single(self, wanted: str) -> Analysis:
        raise NotForThisFit(f"{wanted} belongs to one group. Take one of fit.groups.")

    @property
    def _grid(self) -> AnalysisGrid:
        return list(zip(*(part.analyses for part in self.parts.values()), strict=True))

    @property
    def about(self) -> About:
        return next(iter(self.parts.values())).about

    @property
    def complete_df(self) -> float:
        return min(part.complete_df for part in self.parts.values())

    @property
    def terms(self) -> pd.Index:
        each = {
            group: pd.Series(index=part.terms, dtype=float) for group, part in self.parts.items()
        }
        return outer_level(self.by, each).index.rename([self.by, "term"])

    @property
    def params(self) -> np.ndarray:
        return np.concatenate([part.params for part in self.parts.values()])

    @property
    def term_df(self) -> np.ndarray:
        return np.concatenate([part.term_df for part in self.parts.values()])

    @cached_property
    def covariance(self) -> np.ndarray:
        return pool(coefficients(self._grid, self.linkings, self.complete_df)).covariance

    @property
    def nobs(self) -> int:
        return sum(part.nobs for part in self.parts.values())

    @property
    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(part.support for part in self.parts.values()), strict=True)
        return max(lows), min(highs)

    @property
    def gaps(self) -> Gaps:
        return tuple(sorted({gap for part in self.parts.values() for gap in part.gaps}))

    @property
    def failed_replicates(self) -> int:
        return sum(part.failed_replicates for part in self.parts.values())

    @property
    def replicates(self) -> pd.DataFrame | None:
        return stacked_if_any(
            self.by, {group: part.replicates for group, part in self.parts.items()}
        )

    def stacked(self, table: Callable[[Analysis], Frame | None]) -> Frame | None:
        return stacked_if_any(
            self.by, {group: part.stacked(table) for group, part in self.parts.items()}
        )

    @property
    def draws(self) -> list[np.ndarray] | None:
        return [each for part in self.parts.values() for each in part.draws or ()] or None

    def margin(self, kept: tuple[str, ...]) -> Self:
        return replace(self, parts={group: part.margin(kept) for group, part in self.parts.items()})

    def by_unit(self, group: Hashable, targets: Sequence[Target]) -> list[list[Curve]] | None:
        """The group's `curves`, rooted in the units that all share; None if they share none."""
        units = [each.units(list(self.parts).index(group)) for each in self.linkings if each]
        with noting(silent=True):
            return cast(Fitted, self.parts[group]).curves(targets, units) if units else None

    def test(self, hypothesis: str, target: Target) -> Test:
        return shape_test(hypothesis, target, self._grid, self.linkings, self.complete_df)

    @cached_property
    def facts(self) -> dict[str, str]:
        each = {group: part.facts for group, part in self.parts.items()}
        unplaced = f"; {self.without_a_group} rows dropped for lacking it" * bool(
            self.without_a_group
        )
        found = {"Subgroups": f"{self.by}, each adjusted by itself{unplaced}"}
        for label in dict.fromkeys(label for facts in each.values() for label in facts):
            values = {group: facts[label] for group, facts in each.items() if label in facts}
            alike = len(values) == len(each) and len(set(values.values())) == 1 and label != "Rows"
            found[label] = (
                next(iter(values.values()))
                if alike
                else " | ".join(f"{k}: {v}" for k, v in values.items())
            )
        return found

    @property
    def remarks(self) -> list[str]:
        each = [part.remarks for part in self.parts.values()]
        found = (
            remark if all(remark in theirs for theirs in each) else naming(self.by, group) + remark
            for group, part in self.parts.items()
            for remark in part.remarks
        )
        return list(dict.fromkeys(found))

    @property
    def intervals(self) -> str:
        return " | ".join(dict.fromkeys(part.intervals for part in self.parts.values()))


@dataclass(frozen=True, kw_only=True)
class SavedSubgroups(Subgroups):
    """With the values of what needs the rows of all groups."""

    covariance: np.ndarray = field()
    facts: dict[str, str] = field()
    tests: SavedTests

    @property
    def analyses(self) -> tuple[Analysis, ...]:
        needs_rows()

    def by_unit(self, group: Hashable, targets: Sequence[Target]) -> list[list[Curve]] | None:
        saved = cast(Saved, self.parts[group]).saved_curves
        return [curves for target in targets if (curves := saved[target].by_unit)] or None

    def test(self, hypothesis: str, target: Target) -> Test:
        return looked_up(self.tests, self.about.outcome, hypothesis, target)
