"""Parting a long frame into the imputations that it stacks."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.table import Table, is_missing
from jaxgps._errors import InputError, listing

# What mice, Stata, SAS and SPSS call the column that numbers them. Zero is the data as observed.
NUMBERING = (".imp", "_mi_m", "_Imputation_", "Imputation_")
# In Stata's mlong style, an imputation repeats only the rows that this marks.
INCOMPLETE = "_mi_miss"
BOOKKEEPING = (*NUMBERING, INCOMPLETE, ".id", "_mi_id")  # never among the covariates of "t ~ ."


def _numbers(values: pd.Series) -> np.ndarray:
    if count := int(is_missing(values).sum()):
        raise InputError(f"{values.name!r} numbers the imputations, but {count:,} rows lack it.")
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    return values.to_numpy(object) if numbers.isna().any() else numbers.to_numpy()


def split_long(data: Any, column: Any) -> tuple[dict[Any, pd.DataFrame], str]:
    """The imputations by their labels, and the column's name. There are none in a plain frame."""
    table = Table(data)
    usual = next((each for each in NUMBERING if each in table.names), None)
    name = usual if column is None else column
    if name is None or name is False:
        return {}, ""
    numbers = _numbers(table.column(name))
    labels = pd.factorize(numbers, sort=True)[1].tolist()
    frame = pd.DataFrame(
        {each: table.column(each) for each in table.names if each != name}, copy=False
    )
    frame.index, observed = table.index, numbers == 0
    # In a column that the user named, zero is an imputation unless it has more gaps than the rest.
    incomplete = 0 in labels and (
        column is None
        or frame[observed].isna().sum().sum()
        > frame[~observed].isna().sum().sum() / max(len(labels) - 1, 1)
    )
    labels = [label for label in labels if label != 0 or not incomplete]
    if column is None and len(labels) < 2 and not (labels and incomplete):
        return {}, ""
    rest = np.zeros(len(numbers), bool)
    if INCOMPLETE in table.names and (numbers == labels[0]).sum() < observed.sum():
        rest = observed & (table.column(INCOMPLETE) == 0).to_numpy()
    parts = {
        int(v) if isinstance(v, float) and v % 1 == 0 else v: frame[rest | (numbers == v)]
        for v in labels
    }
    return parts, str(name)


def require_alike(frames: dict[Any, Any]) -> None:
    if len(frames) < 2:
        raise InputError(
            f"Pooling needs at least two imputations, and the data hold {len(frames)}. Give one "
            "data set as a plain frame, without any rows that were not imputed."
        )
    if len(sizes := {len(Table(frame).index) for frame in frames.values()}) > 1:
        raise InputError(
            f"Imputations must be completions of the same rows, but these have "
            f"{listing(sorted(sizes))} rows. Join separate samples with pandas.concat instead."
        )
