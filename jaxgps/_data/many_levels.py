"""Categories with too many levels for indicator columns, such as hospitals or postcodes.

The flexible method sets them apart from the other confounders here. `_nuisance/level_summaries.py`
then adds a few covariates that stand for each.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxgps._data.design import category_values, frame_for
from jaxgps._data.expansion import MOST_LEVELS
from jaxgps._data.formulas import Terms, is_lookup
from jaxgps._errors import InputError
from jaxgps._numerics.arrays import Arrays

MOST_INDICATORS = 200  # levels that get a column each; docs/reference/many-levels.md has the reason
_LEAST_ROWS_A_LEVEL = 1.25  # on average; with fewer, most rows have nobody to be compared with


@dataclass(frozen=True)
class ManyLevels:
    """A confounder that enters the models through summaries of its levels.

    Attributes:
        name: The column, or the term if that is computed from columns.
        codes: Each row's level, numbered from 0.
        summaries: The names of the study's covariates that stand for it.
        usual_doses: For each exposure, what the level's other rows say of its effect on a row's
            dose. A row's own dose has no part in this, as it has in the summaries.
    """

    name: str
    codes: np.ndarray
    summaries: tuple[str, ...] = ()
    usual_doses: Arrays = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of levels that have rows."""
        return int(np.count_nonzero(np.bincount(self.codes)))

    def take(self, rows: np.ndarray) -> "ManyLevels":
        """Return the category in these rows alone."""
        usual_doses = {exposure: values[rows] for exposure, values in self.usual_doses.items()}
        return replace(self, codes=self.codes[rows], usual_doses=usual_doses)

    def means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return, for each row, the weighted mean of the values in its level."""
        totals, sizes = np.bincount(self.codes, weights * values), np.bincount(self.codes, weights)
        return totals[self.codes] / np.maximum(sizes, 1e-300)[self.codes]


def _as_many_levels(term: Term, columns: dict[str, pd.Series]) -> ManyLevels | None:
    """Return the term's levels, if it is one category with too many for indicators."""
    alone, factor = Terms(str(term), (term,)), term.factors[0]
    if len(term.factors) > 1 or not (is_lookup(factor) or factor.expr.startswith("C(")):
        return None
    if is_lookup(factor) and columns[factor.expr].dtype.kind != "O":
        return None
    if (values := category_values(factor, frame_for(alone, columns))) is None:
        return None
    codes, levels = pd.factorize(values)
    if len(levels) <= MOST_INDICATORS or codes.min() < 0:
        return None
    name = alone.variables[0] if len(alone.variables) == 1 else str(term)
    if len(codes) < _LEAST_ROWS_A_LEVEL * len(levels):
        raise InputError(
            f"{str(term)!r} has {len(levels):,} categories in only {len(codes):,} rows. If it is "
            "an identifier, leave it out or pass it as cluster=; otherwise merge its categories."
        )
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{str(term)!r} has {len(levels):,} categories, and one confounder may have "
            f"{MOST_LEVELS:,}. Merge them into larger ones, such as districts for postcodes. If "
            "it is an identifier, leave it out or pass it as cluster=."
        )
    return ManyLevels(name, codes.astype(np.int32))


def set_apart(
    confounders: Terms, columns: dict[str, pd.Series], modifier: str | None
) -> tuple[Terms, tuple[ManyLevels, ...]]:
    """Split the confounders into the terms that get columns and the categories with many levels.

    A category that modifies the curve, or that is also in an interaction, keeps its indicators.
    """
    interacting = [f for term in confounders.terms if len(term.factors) > 1 for f in term.factors]
    categories = {
        term: category
        for term in confounders.terms
        if term.factors[0] not in interacting
        and (category := _as_many_levels(term, columns))
        and category.name != modifier
    }
    if not categories:
        return confounders, ()
    others = tuple(term for term in confounders.terms if term not in categories)
    return Terms(" + ".join(map(str, others)), others), tuple(categories.values())
