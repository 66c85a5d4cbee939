"""Pairing the rows of pandas objects by their labels."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgps._errors import warn

_LABELLED = (pd.Series, pd.DataFrame)


def _same_labels(one: pd.Index, other: pd.Index) -> bool:
    unique = one.is_unique and other.is_unique
    return unique and len(one) == len(other) and bool(other.isin(one).all())


def in_order_of(index: pd.Index, values: Any, name: str) -> Any:
    """By label if it has the same labels, and otherwise as it is."""
    if not isinstance(values, _LABELLED) or values.index.equals(index):
        return values
    if _same_labels(index, values.index):
        return values.reindex(index)
    if len(values) != len(index):
        return values
    warn_of_positions(name)
    return values.set_axis(index)


def warn_of_positions(name: str) -> None:
    warn(
        f"The index of {name} does not match that of the other data, so their rows were paired by "
        "position. If that is meant, pass .to_numpy(); if not, join them in one frame."
    )


def paired(data: Any) -> tuple[Any, pd.Index | None]:
    """The data in the order of its first Series or frame, and that one's labels, if it has any."""
    parts = tuple(data.values()) if isinstance(data, Mapping) else (data,)
    leaves = jax.tree.leaves(parts, is_leaf=is_column)
    labelled = [leaf for leaf in leaves if isinstance(leaf, _LABELLED)]
    if not labelled:
        return data, None
    index = labelled[0].index
    moves = any(not v.index.equals(index) and _same_labels(index, v.index) for v in labelled)
    if moves and len(labelled) < len(leaves):
        warn(
            "The data's Series are in different orders, and were paired by label. Its arrays have "
            "no labels, and were taken to be in the first one's order. Join them in one frame."
        )

    def ordered(tree: Any, *outer: Any) -> Any:
        def one(path: tuple[Any, ...], leaf: Any) -> Any:
            return in_order_of(index, leaf, "data" + jax.tree_util.keystr((*outer, *path)))

        return jax.tree.map_with_path(one, tree, is_leaf=is_column)

    if isinstance(data, Mapping):
        return {k: ordered(v, jax.tree_util.DictKey(k)) for k, v in data.items()}, index
    return ordered(data), index


def is_column(node: object) -> bool:
    """A list of values, or of lists, is one array. A list of arrays is a pytree."""
    return isinstance(node, list) and bool(node) and not getattr(node[0], "ndim", 0)


def option_in_order(given: Any, option: str, index: pd.Index | None) -> Any:
    """`cluster` or `sample_weights`, for data that are no frame. Arrays have no `index`."""
    if index is not None or not isinstance(given, pd.Series):
        return given if index is None else in_order_of(index, given, option)
    if not np.array_equal(given.index, np.arange(len(given))):
        warn_of_positions(option)
    return given.reset_index(drop=True)
