"""`Saved`: all that can be read off one group's result, without its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxgps._diagnostics.empty_doses import Gaps
from jaxgps._errors import InputError, warn
from jaxgps._inference.curve import Curve
from jaxgps._inference.wald import Test
from jaxgps._methods.analysis import Analysis
from jaxgps._outcomes.outcome import Outcome, Target
from jaxgps._results.about import About, Sketch
from jaxgps._results.breakpoints import Breakpoint
from jaxgps._results.fitted import Fitted, NotForThisFit, OneGroup
from jaxgps._results.region import Region
from jaxgps._results.tables import Frame


def needs_rows() -> NoReturn:
    raise NotForThisFit(
        "That needs the rows, which a saved result does not hold. Ask the fit itself, where the "
        "data are."
    )


class SavedCurves(NamedTuple):
    """One target's, for each imputation."""

    own: list[Curve]
    notes: list[str]  # the warnings that asking for them gave
    by_unit: list[Curve] | None = None  # rooted in the units that subgroups share


SavedTests = dict[tuple[str, Target], Test | str]  # by hypothesis: the test, or why there is none


def looked_up(tests: SavedTests, outcome: Outcome, hypothesis: str, target: Target) -> Test:
    found = tests.get((hypothesis, target)) or outcome.unsaved(target)
    if isinstance(found, str):
        raise InputError(found)
    return found


@dataclass(frozen=True)
class Saved(OneGroup):
    """The members of a `Fitted` by the same names, without its rows."""

    about: About
    sketch: Sketch
    complete_df: float
    terms: list[str]
    params: np.ndarray
    covariance: np.ndarray
    term_df: np.ndarray
    nobs: int
    support: tuple[float, float]
    failed_replicates: int
    facts: dict[str, str]
    remarks: list[str]
    intervals: str
    notes: tuple[str, ...]
    draws: list[np.ndarray] | None
    replicate_numbers: np.ndarray | None  # of the `draws`
    saved_curves: dict[Target, SavedCurves]
    tests: SavedTests
    gaps: Gaps = ()
    breakpoints: tuple[Breakpoint, ...] = ()
    region: Region | None = None
    margins: "dict[str, Saved]" = field(default_factory=dict)  # of each exposure by itself

    def margin(self, kept: tuple[str, ...]) -> "Saved":
        if len(kept) > 1:
            raise NotForThisFit(
                "A saved result has no rows to supply the exposures that are left out. Give one "
                "exposure or all of them, or ask the fit itself."
            )
        return self.margins[kept[0]]

    @property
    def analyses(self) -> tuple[Analysis, ...]:
        needs_rows()

    def single(self, wanted: str) -> Analysis:
        needs_rows()

    def stacked(self, table: Callable[[Analysis], Frame | None]) -> Frame | None:
        needs_rows()

    @property
    def replicates(self) -> pd.DataFrame | None:
        if self.draws is None:
            return None
        return pd.DataFrame(
            self.draws[0].copy(), pd.Index(self.replicate_numbers, name="replicate"), self.terms
        )

    def curves(self, targets: Sequence[Target]) -> list[list[Curve]]:
        for target in targets:
            if target not in self.saved_curves:
                raise InputError(self.about.outcome.unsaved(target, self.saved_curves))
            for note in self.saved_curves[target].notes:
                warn(note)
        return [self.saved_curves[target].own for target in targets]

    def test(self, hypothesis: str, target: Target) -> Test:
        return looked_up(self.tests, self.about.outcome, hypothesis, target)


Group = Fitted | Saved
