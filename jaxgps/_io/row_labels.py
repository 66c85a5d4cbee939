"""An index as plain values, which open under any pandas, with or without pyarrow."""

import datetime
from collections.abc import Callable, Hashable
from typing import TypedDict

import numpy as np
import pandas as pd


class PlainIndex(TypedDict):
    """Pickles hold these keys."""

    names: list[Hashable]  # of the levels
    kind: str  # a key of `_BUILDERS`
    values: object  # what that builder takes


def plain(index: pd.Index) -> PlainIndex:
    kind, values = _values(index)
    return {"names": list(index.names), "kind": kind, "values": values}


def _values(index: pd.Index) -> tuple[str, object]:
    if isinstance(index, pd.RangeIndex):
        return "range", range(index.start, index.stop, index.step)
    if isinstance(index, pd.MultiIndex):
        return "levels", [plain(index.get_level_values(level)) for level in range(index.nlevels)]
    if isinstance(index, pd.CategoricalIndex):
        return "categories", (np.asarray(index.codes), plain(index.categories), bool(index.ordered))
    if isinstance(index, pd.IntervalIndex):
        return "intervals", (plain(index.left), plain(index.right), index.closed)
    if isinstance(index, pd.PeriodIndex):
        return "periods", (index.asi8, index.freqstr)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # A zone goes by its name, since its class may belong to a library that the reader lacks.
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        zone = zone or (index.tz if isinstance(index.tz, datetime.timezone) else "UTC")
        return "times", (index.tz_convert(None).to_numpy(), zone)
    if isinstance(index.dtype, np.dtype):
        return "array", index.to_numpy()
    return "extension", (index.to_numpy(object, na_value=None), str(index.dtype))


def _extension(values: np.ndarray, dtype: str) -> pd.Index:
    labels = pd.Index(values, dtype=object)
    if dtype == "str" and int(pd.__version__.split(".")[0]) < 3:
        return labels  # there, "str" would spell out a missing label
    try:
        return labels.astype(dtype)
    except (ImportError, NameError, NotImplementedError, TypeError, ValueError):
        return labels.infer_objects()


_BUILDERS: dict[str, Callable[..., pd.Index]] = {
    "range": pd.RangeIndex,
    "levels": lambda levels: pd.MultiIndex.from_arrays([restore(level) for level in levels]),
    "categories": lambda v: pd.Index(pd.Categorical.from_codes(v[0], restore(v[1]), v[2])),
    "intervals": lambda v: pd.IntervalIndex.from_arrays(restore(v[0]), restore(v[1]), v[2]),
    "periods": lambda v: pd.PeriodIndex.from_ordinals(v[0], freq=v[1]),
    "times": lambda v: pd.DatetimeIndex(v[0]).tz_localize("UTC").tz_convert(v[1]),
    "array": lambda values: pd.Index(values, dtype=values.dtype),
    "extension": lambda v: _extension(*v),
}


def restore(state: PlainIndex) -> pd.Index:
    return _BUILDERS[state["kind"]](state["values"]).set_names(state["names"])
