"""Reading the sampling design from the data: clusters, strata and weights."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.counts import people_in
from jaxgps._data.table import Table, as_numbers, is_missing
from jaxgps._errors import InputError, listing, one_of
from jaxgps._inference.sampling import Sampling

FEW_CLUSTERS = 20
# A stratum's only cluster counts as one of this many: as R's survey.lonely.psu has it.
_SINGLE_CLUSTER = {"raise": 0, "certainty": 1, "adjust": 2}


def cluster_columns(table: Table, cluster: Any, option: str = "cluster") -> list[pd.Series]:
    """The columns whose combinations are the clusters, or the design's strata."""
    if cluster is None:
        return []
    if isinstance(cluster, list | tuple) and 0 < len(cluster) != len(table.index):
        return [table.column(name) for name in cluster]
    return [table.column_or_values(option, cluster)]


def _numbered(columns: list[pd.Series], rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Each row's combination, numbered from 0 in an order that does not depend on the rows'."""
    numbers = np.zeros(len(columns[0]), np.int64)[rows]
    for values in columns:
        codes, levels = pd.factorize(values.iloc[rows], sort=True)
        numbers = np.unique(numbers * len(levels) + codes, return_inverse=True)[1]
    return numbers.astype(np.int32)


def cluster_numbers(columns: list[pd.Series], rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    if (numbers := _numbered(columns, rows)).max() == 0:
        names = listing(values.name for values in columns)
        raise InputError(f"cluster={names} makes one cluster, and a variance needs several.")
    return numbers


def few_clusters(count: int) -> str:
    return (
        f"There are only {count} clusters, so the intervals are likely too narrow. If clusters are "
        "numbered within groups, name both columns, or give the groups as design_strata."
    )


def read_design(
    clusters: list[pd.Series],
    strata: list[pd.Series],
    keep: np.ndarray,
    weighted: bool,
    domain: bool,
    single_cluster: str,
    counts: np.ndarray | None = None,
) -> tuple[Sampling[np.ndarray], float]:
    """The design of the rows kept, and its degrees of freedom.

    With strata or a `domain`, the other rows still count as having been sampled.
    """
    counts_as = _SINGLE_CLUSTER[one_of("single_cluster", single_cluster, _SINGLE_CLUSTER)]
    cluster = cluster_numbers([*strata, *clusters], keep) if clusters else None
    sampling: Sampling[np.ndarray] = Sampling(cluster, weighted)
    units = sampling.units(people_in(keep, counts))
    if not (strata or domain):
        return sampling, units - 1 if clusters else np.inf
    placed = ~np.any([np.zeros(len(keep), bool), *map(is_missing, [*strata, *clusters])], axis=0)
    placed &= True if counts is None else counts > 0
    stratum = _numbered(strata, placed) if strata else np.zeros(placed.sum(), np.int32)
    firsts = slice(None)
    if clusters:
        firsts = np.unique(_numbered([*strata, *clusters], placed), return_index=True)[1]  # type: ignore[assignment]
    sizes = np.bincount(stratum[firsts], None if clusters or counts is None else counts[placed])
    sampled = sizes[stratum[keep[placed]]].astype(np.int32 if sizes.max() < 2**31 else np.int64)
    stratum = np.unique(stratum[keep[placed]], return_inverse=True)[1].astype(np.int32)
    unit = "cluster" if clusters else "row"
    if (alone := sampled == 1).any() and not counts_as:
        labels = pd.concat(strata, axis=1)[keep][alone].drop_duplicates().to_numpy().tolist()
        raise InputError(
            f"Stratum {listing(each[0] if len(each) == 1 else tuple(each) for each in labels)} of "
            f"{listing(values.name for values in strata)} has a single {unit}, which gives no "
            "variance. Merge it with a similar stratum; or pass single_cluster='adjust' to measure "
            "it from the overall mean, which is cautious, or 'certainty' if it was sure to be "
            "sampled."
        )
    sampled[alone] = counts_as
    if (df := units - int(stratum.max()) - 1) < 1:
        raise InputError(
            f"The rows used lie in one {unit} of each stratum, which leaves no degrees of freedom. "
            "Merge strata, or check that design_strata and cluster are not the same."
        )
    return Sampling(cluster, weighted, stratum, sampled), df if strata or clusters else np.inf


def non_negative(values: pd.Series) -> np.ndarray:
    weights = as_numbers(values)
    if count := int((weights < 0).sum()):
        raise InputError(
            f"The weights {values.name!r} are negative in {count:,} rows. Correct or drop those."
        )
    if len(weights) and not weights.any():
        raise InputError(f"The weights {values.name!r} are all zero. Name another column.")
    return weights
