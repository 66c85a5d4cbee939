"""An index as plain values, which open under any pandas, with or without pyarrow."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


def plain(index: pd.Index) -> dict[str, Any]:
    return {"names": list(index.names), **_values(index)}


def _values(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "values": range(index.start, index.stop, index.step)}
    if isinstance(index, pd.MultiIndex):
        levels = [plain(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"kind": "levels", "values": levels}
    if isinstance(index, pd.CategoricalIndex):
        values = np.asarray(index.codes), plain(index.categories), bool(index.ordered)
        return {"kind": "categories", "values": values}
    if isinstance(index, pd.IntervalIndex):
        return {
            "kind": "intervals",
            "values": (plain(index.left), plain(index.right), index.closed),
        }
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "periods", "values": (index.asi8, index.freqstr)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # A zone goes by its name, since its class may belong to a library that the reader lacks.
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        zone = zone or (index.tz if isinstance(index.tz, datetime.timezone) else "UTC")
        return {"kind": "times", "values": (index.tz_convert(None).to_numpy(), zone)}
    if isinstance(index.dtype, np.dtype):
        return {"kind": "array", "values": index.to_numpy()}
    return {
        "kind": "extension",
        "values": (index.to_numpy(object, na_value=None), str(index.dtype)),
    }


def _extension(values: np.ndarray, dtype: str) -> pd.Index:
    labels = pd.Index(values, dtype=object)
    try:
        # Before pandas 3, "str" would spell out a missing label.
        return (
            labels
            if dtype == "str" and int(pd.__version__.split(".")[0]) < 3
            else labels.astype(dtype)
        )
    except (ImportError, NameError, NotImplementedError, TypeError, ValueError):
        return labels.infer_objects()


def restore(state: dict[str, Any]) -> pd.Index:
    builders: dict[str, Any] = {
        "range": pd.RangeIndex,
        "levels": lambda levels: pd.MultiIndex.from_arrays([restore(level) for level in levels]),
        "categories": lambda v: pd.Index(pd.Categorical.from_codes(v[0], restore(v[1]), v[2])),
        "intervals": lambda v: pd.IntervalIndex.from_arrays(restore(v[0]), restore(v[1]), v[2]),
        "periods": lambda v: pd.PeriodIndex.from_ordinals(v[0], freq=v[1]),
        "times": lambda v: pd.DatetimeIndex(v[0]).tz_localize("UTC").tz_convert(v[1]),
        "array": lambda values: pd.Index(values, dtype=values.dtype),
        "extension": lambda v: _extension(*v),
    }
    return builders[state["kind"]](state["values"]).set_names(state["names"])
