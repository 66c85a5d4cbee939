"""A candidate's influence values as a frame, in whatever form they were given."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing
from jaxgps._inference.linearize import RowFunction
from jaxgps._mestimation.m_fit import MFit
from jaxgps._results.fit import Fit
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.settings import own_settings


def evaluate(function: RowFunction, theta: Tree, rows: Tree) -> Tree:
    """A function of one row on every row. One that JAX cannot trace is run row by row."""
    with own_settings():
        try:
            return jax.device_get(jax.vmap(function, (None, 0))(theta, rows))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            count = len(jax.tree.leaves(rows)[0])
            each = [function(theta, jax.tree.map(lambda x, i=i: x[i], rows)) for i in range(count)]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def as_frame(candidate: Any, fit: Fit | MFit, truth: pd.DataFrame) -> pd.DataFrame:
    """Rows and columns are matched by label where the candidate has the fit's labels."""
    if isinstance(candidate, Mapping):
        candidate = pd.concat([_block(k, v, fit, truth) for k, v in candidate.items()], axis=1)
    if isinstance(candidate, pd.Series):
        candidate = candidate.to_frame()
    columns = list(truth.columns)
    if isinstance(candidate, pd.DataFrame):
        if set(candidate.columns) <= set(columns) and candidate.columns.is_unique:
            columns = list(candidate.columns)
        rows = candidate.index
        if rows.is_unique and len(rows) == len(truth) and rows.isin(truth.index).all():
            candidate = candidate.loc[truth.index]
    try:
        values = np.asarray(candidate, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The candidate must be an array of numbers or a function: {error}"
        ) from error
    if isinstance(candidate, list | tuple) and values.shape == (len(columns), len(truth)):
        values = values.T  # a list of columns
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (len(truth), len(columns)):
        raise InputError(
            f"The candidate has shape {values.shape}, but the fit has {len(truth):,} rows and the "
            f"coefficients {listing(columns)}. Give rows × coefficients, for the rows that the fit "
            "used; to check only some coefficients, give a frame or dict with their names."
        )
    return pd.DataFrame(values, truth.index, columns)


def _block(name: Hashable, values: Any, fit: Fit | MFit, truth: pd.DataFrame) -> pd.DataFrame:
    labels = [label for label in truth.columns if label == name or label.startswith(f"{name}[")]
    if not labels and isinstance(fit, Fit) and name == "beta":
        labels = list(truth.columns)
    if not labels or np.size(values) != len(truth) * len(labels):
        raise InputError(
            f"The candidate's {name!r} must be among {listing(truth.columns)}, with values for "
            f"each of the fit's {len(truth):,} rows."
        )
    return pd.DataFrame(np.reshape(np.asarray(values), (len(truth), -1)), truth.index, labels)
