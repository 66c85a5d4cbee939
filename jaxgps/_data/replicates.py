"""Reading a survey's replicate weights, which stand for its strata and clusters.

The variance is Σ scale·(replicate − estimate)², as in R's `svrepdesign` with `mse = TRUE`.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from jaxgps._data.arguments import finite_numbers
from jaxgps._data.sampling import non_negative
from jaxgps._data.table import Table
from jaxgps._errors import InputError
from jaxgps._inference.sampling import Sampling

_RANK_TOLERANCE = 1e-5  # R's, in `degf`
_MOST_RATIO = 5.0  # of the replicates' mean weight to the sample's, either way: a judgement


def replicate_names(given: Any) -> list[Hashable]:
    """Of the data's columns, if those are what was given."""
    listed = isinstance(given, list | tuple | pd.Index) and np.ndim(given) == 1
    return list(given) if listed else []


def replicate_columns(table: Table, given: Any) -> list[pd.Series]:
    if given is None:
        return []
    if len(names := replicate_names(given)) > 1 and len(set(names)) == len(names):
        return list(map(table.column, names))
    if np.ndim(given) != 2 or np.shape(given)[1] < 2:
        raise InputError(
            "replicate_weights must be a list of two or more different columns, as in "
            "[f'w{j}' for j in range(1, 81)], or a table of rows × replicates."
        )
    each = (v for _, v in given.items()) if isinstance(given, pd.DataFrame) else np.asarray(given).T
    return [table.column_or_values("replicate_weights", values) for values in each]


def _scales(given: Any, count: int) -> tuple[float, ...]:
    scales = None if given is None else finite_numbers(given)
    if scales is None or len(scales) not in (1, count) or scales.min() < 0 or not scales.any():
        raise InputError(
            f"replicate_scale must be a positive number, or one for each of the {count} columns. "
            f"The survey's guide gives it: (R − 1)/R for the jackknife, 1/R for BRR, 1/(R(1 − ρ)²) "
            f"for Fay's method and 4/R for successive differences, where R is {count}."
        )
    return tuple(np.broadcast_to(scales, count).tolist())


def read_replicates(
    columns: list[pd.Series], weights: np.ndarray, scale: Any
) -> tuple[Sampling[np.ndarray], float]:
    """The design of rows with these sampling weights, and its degrees of freedom."""
    scales, each = _scales(scale, len(columns)), np.column_stack(list(map(non_negative, columns)))
    if not 1 / _MOST_RATIO < (ratio := each.mean() / weights.mean()) < _MOST_RATIO:
        raise InputError(
            f"The replicate weights are on average {ratio:.3g} times the sampling weights. Name "
            "the survey's main weight in sample_weights; if the replicates are only factors, "
            "multiply them by it first."
        )
    triangle = np.linalg.qr(each / np.linalg.norm(each, axis=0), mode="r")
    sizes = np.abs(np.diagonal(linalg.qr(triangle, mode="r", pivoting=True)[0]))
    if (df := int((sizes > _RANK_TOLERANCE).sum()) - 1) < 1:
        raise InputError(
            "The replicate weights are all alike in the rows used. Name other columns."
        )
    return Sampling(weighted=True, replicates=each / weights[:, None], scales=scales), df
