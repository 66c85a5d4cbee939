"""Any data that a user's own equations read, as a pytree of arrays with one entry a row."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgps._data.sampling import (
    FEW_CLUSTERS,
    cluster_columns,
    cluster_numbers,
    few_clusters,
    non_negative,
)
from jaxgps._data.table import Table, is_missing
from jaxgps._errors import InputError, warn
from jaxgps._inference.sampling import Sampling, renumbered, without_absent_rows
from jaxgps._mestimation.labels import is_column, option_in_order, paired
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.tracing import is_traced


@dataclass(frozen=True)
class OwnData:
    """The rows that have weight."""

    rows: Tree  # NumPy arrays, or tracers under the user's own transformation
    c: np.ndarray  # the case weights, with mean one
    sampling: Sampling[np.ndarray]  # clusters, and whether there are sampling weights
    index: pd.Index  # the rows' labels
    text_columns: tuple[Hashable, ...]  # left out of `rows`, since JAX holds only numbers
    dropped: int = 0  # rows with a sampling weight of zero

    @property
    def present(self) -> Array | float:
        """How many have weight. Where the weights are traced, the others cannot be dropped."""
        return (self.c > 0).sum(dtype=float) if is_traced(self.c) else float(len(self.c))

    @property
    def lengths(self) -> tuple[int, int]:
        """As used, and as given."""
        return len(self.c), len(self.c) + self.dropped


def _numbers(values: Any) -> np.ndarray | Array | None:
    """A copy that JAX can hold, with NaN for what is missing; None for text."""
    if isinstance(values, jax.core.Tracer):
        return values
    if isinstance(values, pd.Series | pd.DataFrame) and np.asarray(values).dtype.kind not in "biuf":
        cells = values.astype(object).where(values.notna(), np.nan).to_numpy()
        is_number = np.frompyfunc(lambda cell: isinstance(cell, int | float | np.number), 1, 1)
        return cells.astype(np.float64) if is_number(cells).all() else None
    array = np.array(values)
    if array.dtype.kind not in "biuf":
        return None
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, array.astype(np.float64))
    # Whole numbers stay whole, to serve as indices, but wide enough not to overflow.
    return array.astype(np.int64 if array.dtype.kind in "iu" else np.float64)


def _complete(values: pd.Series, option: str) -> pd.Series:
    if count := int(is_missing(values).sum()):
        raise InputError(f"{option} is missing in {count:,} rows. Fill in or drop those rows.")
    return values


def _traced(option: str, given: Any, named: Mapping[Hashable, Any], n: int) -> Tree:
    """The values that an option gives or names, if they are traced."""
    values = named.get(given) if isinstance(given, str) else given
    if isinstance(values, list | tuple) and len(values) < n:
        values = [named.get(each) if isinstance(each, str) else each for each in values]
    if not is_traced(values):
        return None
    if (values := jnp.asarray(values)).shape not in ((n,), (1, n)):
        raise InputError(
            f"A traced {option} must be one array, with a number for each of the {n:,} rows."
        )
    return values.ravel()


def own_data(data: Any, cluster: Any, sample_weights: Any) -> OwnData:
    """The arguments of `m_estimate`, checked and copied."""
    index, named = None, {}
    if hasattr(data, "columns") or hasattr(data, "column_names"):
        table = Table(data)
        index, data = table.index, {name: table.column(name) for name in table.names}
    else:
        data, index = paired(data)
        cluster = option_in_order(cluster, "cluster", index)
        sample_weights = option_in_order(sample_weights, "sample_weights", index)
    text: tuple[Hashable, ...] = ()
    if isinstance(data, Mapping):
        named = dict(data)
        rows = {k: jax.tree.map(_numbers, v, is_leaf=is_column) for k, v in named.items()}
        text = tuple(name for name, values in rows.items() if values is None)
        rows = {name: values for name, values in rows.items() if values is not None}
    else:
        rows = jax.tree.map(_numbers, data, is_leaf=is_column)
    shapes = jax.tree.map(lambda leaf: str(leaf.shape), rows)
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(rows)}
    if len(lengths) != 1 or min(lengths) < 2:
        raise InputError(
            "data must be a frame, or arrays of numbers whose first axes have one length, of two "
            f"or more rows; got shapes {shapes}. Close psi over constants instead of passing them."
        )
    n = lengths.pop()
    index = pd.RangeIndex(n) if index is None else index
    c = np.ones(n)
    if cluster is None and sample_weights is None:
        return OwnData(rows, c, Sampling(), index, text)

    traced = {
        option: _traced(option, given, named, n)
        for option, given in {"cluster": cluster, "sample_weights": sample_weights}.items()
    }
    columns = {
        name: values.array if isinstance(values, pd.Series) else values
        for name, values in named.items()
        if np.ndim(values) == 1 and not isinstance(values, jax.core.Tracer)
    }
    table = Table(pd.DataFrame(columns, index))
    if sample_weights is not None and traced["sample_weights"] is None:
        c = non_negative(
            _complete(table.column_or_values("sample_weights", sample_weights), "sample_weights")
        )
    keep = c > 0
    groups: Tree = None
    if traced["cluster"] is not None:
        groups = renumbered(traced["cluster"][keep])
    elif cluster is not None:
        groups = cluster_numbers(
            [_complete(v[keep], "cluster") for v in cluster_columns(table, cluster)]
        )
        if groups.max() + 1 < FEW_CLUSTERS:
            warn(few_clusters(groups.max() + 1))
    rows = jax.tree.map(lambda leaf: leaf[keep], rows)
    if (weights := traced["sample_weights"]) is not None:
        (rows, groups), present = without_absent_rows((rows, groups), weights.astype(float))
        shares: Tree = jnp.where((weights >= 0).all(), present / present.sum(), jnp.nan)
        return OwnData(rows, shares * (present > 0).sum(), Sampling(groups, True), index, text)
    sampling = Sampling[np.ndarray](groups, sample_weights is not None)
    return OwnData(rows, c[keep] / c[keep].mean(), sampling, index[keep], text, int((~keep).sum()))
