"""The columns that an analysis reads, kept in step while rows are merged, split or left out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgps._data.counts import whole_counts
from jaxgps._data.design import one_column
from jaxgps._data.formulas import Terms, Trials
from jaxgps._data.outcome import lacking
from jaxgps._data.table import is_missing
from jaxgps._data.usable_rows import only


class Source(NamedTuple):
    index: pd.Index  # the rows' labels
    inside: np.ndarray  # marks those in any subset
    columns: dict[str, pd.Series]  # that the formulas use
    given: dict[str, pd.Series]  # by the option that names each
    clusters: list[pd.Series]
    strata: list[pd.Series]
    replicates: list[pd.Series]

    def take(self, rows: np.ndarray) -> Source:
        """By marks, or by positions."""
        columns, given = ({k: only(v, rows) for k, v in each.items()} for each in self[2:4])
        design = ([only(v, rows) for v in each] for each in self[4:])
        return Source(self.index[rows], self.inside[rows], columns, given, *design)

    @property
    def counts(self) -> np.ndarray | None:
        """Any frequency weights. A row that lacks its own counts once among those left out."""
        if (values := self.given.get("frequency_weights")) is None:
            return None
        counts, known = np.ones(len(values)), ~is_missing(values)
        counts[known] = whole_counts(values[known])
        return counts

    def by_result(self, side: Trials) -> tuple[Terms, Source]:
        """Each row as two, which count its successes and its failures; and their outcome."""
        known = ~lacking(side, self.columns)
        some = {name: only(self.columns[name], known) for name in side.variables}
        counts = np.full((len(known), 2), [np.nan, 0])
        for j, part in enumerate(side.parts):
            values = pd.Series(one_column(part, some) if known.any() else [], name=part.text)
            counts[known, j] = whole_counts(values)
        both = self.take(np.repeat(np.arange(len(known)), 2))
        each, given = pd.Series(counts.ravel(), name=side.text), dict(both.given)
        if "frequency_weights" in given:
            each = (each * both.counts).mask(is_missing(given["frequency_weights"]))
        name = side.parts[0].text
        success = {side.text: pd.Series(np.tile([1.0, 0.0], len(known)), name=name)}
        outcome = Terms(name, (Term([Factor(side.text, eval_method="lookup")]),))
        return outcome, both._replace(
            columns=both.columns | success, given=given | {"frequency_weights": each}
        )
