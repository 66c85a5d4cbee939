"""Parting a long frame into the imputations that it stacks, and making imputations alike."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.table import Table, is_missing
from jaxgps._errors import InputError, listing, warn

# What mice, Stata, SAS and SPSS call the column that numbers them. Zero is the data as observed.
NUMBERING = (".imp", "_mi_m", "_Imputation_", "Imputation_")
# In Stata's mlong style, an imputation repeats only the rows that this marks.
INCOMPLETE = "_mi_miss"
BOOKKEEPING = (*NUMBERING, INCOMPLETE, ".id", "_mi_id")  # never among the covariates of "t ~ ."
_MOST_STACKED = 1000  # each is a fit of its own, and more suggest an identifier; a judgement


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
    if len(labels) - (0 in labels) > _MOST_STACKED:
        raise InputError(
            f"{name!r} has {len(labels):,} values, and a long frame may hold {_MOST_STACKED:,} "
            "imputations. In imputations=, name the column that numbers the completed data sets, "
            "not one that identifies people."
        )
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
            f"{listing(sorted(sizes))} rows. If they were filtered, pass them whole and give the "
            "condition in subset=. Join separate samples with pandas.concat instead."
        )


def without_the_original(frames: dict[Any, Any], used: list[str]) -> dict[Any, Any]:
    """The data as observed have gaps that the imputations agree in filling."""
    tables, labels = [Table(frame) for frame in frames.values()], list(frames)
    unfilled: dict[str, int] = {}
    for name in used:
        gaps = np.array([is_missing(table.column(name)).sum() for table in tables])
        more = np.flatnonzero(gaps > gaps.min())
        # Gaps that follow from an imputed value, as a non-smoker's brand does, vary in number.
        if len(set(gaps[more])) == 1 and 2 * len(more) < len(gaps) + (gaps.min() == 0):
            unfilled |= {labels[j]: name for j in more}
    if unfilled:
        warn(
            f"Left out data set {listing(unfilled)} of the imputations: it lacks values of "
            f"{listing(dict.fromkeys(unfilled.values()))} that the others have, as the data do "
            "before they are imputed. Pass only the completed ones."
        )
    return {label: frame for label, frame in frames.items() if label not in unfilled}


def _common_categories(columns: list[pd.Series]) -> pd.CategoricalDtype | None:
    """None if there is nothing to reconcile. Orders that contradict each other leave none."""
    kinds = [each.dtype for each in columns if each.dtype == "category"]
    if not kinds or any(each.dtype.kind in "iuf" for each in columns):
        return None
    if len(kinds) == len(columns) and all(
        kind == kinds[0] and kind.categories.equals(kinds[0].categories) for kind in kinds
    ):
        return None
    orders = [kind.categories.tolist() for kind in kinds if kind.ordered]
    fullest = max(orders or [kind.categories.tolist() for kind in kinds], key=len)
    levels = list(dict.fromkeys([*fullest, *(v for c in columns for v in c.dropna().unique())]))
    agree = all([v for v in fullest if v in order] == order for order in orders)
    return pd.CategoricalDtype(levels, bool(orders) and agree and levels == fullest)


def with_common_categories(frames: dict[Any, Any], used: list[str]) -> dict[Any, Any]:
    """Each column's categories in one order, so that a code means the same in every imputation."""
    tables = {label: Table(frame) for label, frame in frames.items()}
    found = {name: _common_categories([v.column(name) for v in tables.values()]) for name in used}
    if not (kinds := {name: kind for name, kind in found.items() if kind is not None}):
        return frames

    def recoded(table: Table) -> pd.DataFrame:
        columns = {name: table.column(name) for name in table.names if table.names.count(name) == 1}
        columns |= {name: columns[name].astype(object).astype(kind) for name, kind in kinds.items()}
        return pd.DataFrame(columns, copy=False).set_axis(table.index)

    return {label: recoded(table) for label, table in tables.items()}
