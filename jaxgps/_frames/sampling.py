"""Reading the sampling design from the data: clusters and weights."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing, warn
from jaxgps._frames.table import Table, as_numbers

_FEW_CLUSTERS = 20


def cluster_columns(table: Table, cluster: Any) -> list[pd.Series]:
    """The columns whose combinations are the clusters."""
    if cluster is None:
        return []
    if isinstance(cluster, list | tuple) and 0 < len(cluster) != len(table.index):
        return [table.column(name) for name in cluster]
    return [table.column_or_values("cluster", cluster)]


def cluster_numbers(columns: list[pd.Series]) -> np.ndarray:
    """Each row's cluster, numbered from 0 in an order that does not depend on the rows' order."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for values in columns:
        codes, levels = pd.factorize(values, sort=True)
        numbers = np.unique(numbers * len(levels) + codes, return_inverse=True)[1]
    count, names = numbers.max() + 1, listing(values.name for values in columns)
    if count < 2:
        raise InputError(f"cluster={names} makes one cluster, and a variance needs several.")
    if count < _FEW_CLUSTERS:
        warn(
            f"cluster={names} makes only {count} clusters, so the intervals are likely too narrow. "
            "If clusters are numbered within groups, name both columns."
        )
    return numbers.astype(np.int32)


def non_negative(values: pd.Series) -> np.ndarray:
    weights = as_numbers(values)
    if count := int((weights < 0).sum()):
        raise InputError(
            f"The weights {values.name!r} are negative in {count:,} rows. Correct or drop those."
        )
    if len(weights) and not weights.any():
        raise InputError(f"The weights {values.name!r} are all zero. Name another column.")
    return weights
