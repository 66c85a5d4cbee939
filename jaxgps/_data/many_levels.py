"""Categories with too many levels for indicator columns, such as hospitals or postcodes.

The flexible method sets them apart from the other confounders here. `_nuisance/level_doses.py` and
`_nuisance/within_levels.py` then adjust for them.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxgps._data.design import category_values, frame_for
from jaxgps._data.expansion import MOST_COLUMNS, MOST_LEVELS
from jaxgps._data.formulas import Terms, is_lookup, variables_of
from jaxgps._errors import InputError
from jaxgps._numerics.arrays import Arrays

MOST_INDICATORS = 200  # levels that get a column each
_LEAST_ROWS_A_LEVEL = 1.25  # on average; with fewer, most rows have nobody to be compared with


@dataclass(frozen=True)
class ManyLevels:
    """The confounders that are adjusted for without indicator columns.

    Attributes:
        names: Each one's column, or its term if that reads several columns.
        codes: Categories × rows, of each row's level, numbered from 0.
        effects: The names of the covariates that hold the levels' effect on each exposure.
        usual_doses: For each exposure, what the other rows of a level say of its effect on a row's
            dose. A row's own dose has no part in this, as it has in those covariates.
    """

    names: tuple[str, ...]
    codes: np.ndarray
    effects: tuple[str, ...] = ()
    usual_doses: Arrays = field(default_factory=dict)

    @property
    def label(self) -> str:
        return " and ".join(self.names)

    def take(self, rows: np.ndarray) -> "ManyLevels":
        """Return the categories in these rows alone."""
        usual_doses = {exposure: values[rows] for exposure, values in self.usual_doses.items()}
        return replace(self, codes=self.codes[:, rows], usual_doses=usual_doses)

    def split_by(self, cluster: np.ndarray | None) -> np.ndarray:
        """Mark the categories that have a level whose rows were not all sampled as one cluster."""
        if cluster is None:
            return np.ones(len(self.names), bool)
        return np.array([not _is_nested(codes, cluster) for codes in self.codes])

    def mean_doses(self, exposure: str, dose: np.ndarray, weights: np.ndarray) -> Arrays:
        """Return a labelled column for each category, of the mean dose in each row's level."""
        return {
            f"{name}[level's mean {exposure}]": np.bincount(codes, weights * dose)[codes]
            / np.maximum(np.bincount(codes, weights), 1e-300)[codes]
            for name, codes in zip(self.names, self.codes, strict=True)
        }


def _is_nested(codes: np.ndarray, cluster: np.ndarray) -> bool:
    cluster_of_level = np.empty(codes.max() + 1, cluster.dtype)
    cluster_of_level[codes] = cluster
    return bool((cluster_of_level[codes] == cluster).all())


def _codes(factor: Factor, columns: dict[str, pd.Series]) -> np.ndarray | None:
    """Return each row's level, if the factor is a category with too many for indicators."""
    if is_lookup(factor) and columns[factor.expr].dtype.kind != "O":
        return None
    if not is_lookup(factor) and not factor.expr.startswith("C("):
        return None
    labels = category_values(factor, frame_for(Terms(factor.expr, (Term([factor]),)), columns))
    if labels is None:
        return None
    codes, levels = pd.factorize(labels)
    return codes.astype(np.int32) if len(levels) > MOST_INDICATORS and codes.min() >= 0 else None


def _require_usable(factor: Factor, codes: np.ndarray) -> None:
    levels = codes.max() + 1
    if len(codes) < _LEAST_ROWS_A_LEVEL * levels:
        raise InputError(
            f"{factor.expr!r} has {levels:,} categories in only {len(codes):,} rows. If it is "
            "an identifier, leave it out or pass it as cluster=; otherwise merge its categories."
        )
    if levels > MOST_LEVELS:
        raise InputError(
            f"{factor.expr!r} has {levels:,} categories, and one confounder may have "
            f"{MOST_LEVELS:,}. Merge them into larger ones, such as districts for postcodes. If "
            "it is an identifier, leave it out or pass it as cluster=."
        )


def _name(factor: Factor) -> str:
    variables = list(variables_of(factor))
    return variables[0] if len(variables) == 1 else factor.expr


def set_apart(
    confounders: Terms, columns: dict[str, pd.Series], modifier: str | None
) -> tuple[Terms, ManyLevels | None]:
    """Split the confounders into the terms that get columns and the categories with many levels.

    A category that modifies the curve, or that is also in an interaction, keeps its indicators.
    """
    codes = {
        factor: levels
        for factor in dict.fromkeys(confounders.factors)
        if _name(factor) != modifier and (levels := _codes(factor, columns)) is not None
    }
    for term in (term for term in confounders.terms if len(term.factors) > 1):
        for factor in (factor for factor in term.factors if factor in codes):
            if (count := codes.pop(factor).max() + 1) > MOST_COLUMNS:
                raise InputError(
                    f"{str(term)!r} is an interaction with {factor.expr!r}, whose {count:,} "
                    f"categories are too many for one. Keep {factor.expr!r} as a term of its own. "
                    "To adjust for each combination of two categories, join them in one column."
                )
    if not codes:
        return confounders, None
    for factor, levels in codes.items():
        _require_usable(factor, levels)
    others = tuple(term for term in confounders.terms if term.factors[0] not in codes)
    categories = ManyLevels(tuple(map(_name, codes)), np.array(list(codes.values())))
    return Terms(" + ".join(map(str, others)), others), categories
