"""Columns of any supported kind of frame, as clean NumPy or pandas values."""

import numbers
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgps._data.dialect import as_term
from jaxgps._errors import InputError, listing, suggestion, warn

if TYPE_CHECKING:
    import narwhals

# These are judgements.
_MOST_CODES = 10  # text made only of this few whole numbers is taken for category codes
_MOST_COMPARED = 1000  # levels searched for ones that look alike
_TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}


class Table:
    """A read-only view of a pandas, Polars or Arrow frame, or of a dict of arrays."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            data = _from_mapping(data)
        elif not isinstance(data, pd.DataFrame):
            data = _from_other_library(data)
        self._data = data
        self.names = list(data.columns)
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))

    def column(self, name: Hashable) -> pd.Series:
        """The column, indexed by position."""
        if name not in self.names:
            raise InputError(f"The data have no column {name!r}. {suggestion(name, self.names)}")
        if self.names.count(name) > 1:
            raise InputError(f"Several columns are named {name!r}. Rename or drop all but one.")
        values = self._data[name]
        if isinstance(values, pd.Series):
            return _without_arrow_views(values.reset_index(drop=True))
        if values.dtype.is_numeric():
            return pd.Series(values.to_numpy(), name=name, copy=False)
        kind: str | pd.CategoricalDtype | None = (
            "category" if str(values.dtype).startswith(("Categorical", "Enum")) else None
        )
        if levels := getattr(values.dtype, "categories", None):  # an Enum, whose order counts
            kind = pd.CategoricalDtype(levels, ordered=True)
        return pd.Series(values.to_list(), name=name, dtype=kind)

    def column_or_values(self, option: str, given: Any) -> pd.Series:
        """What an option refers to: a column by name, or one value a row."""
        if np.ndim(given) == 0:
            return self.column(given)
        if isinstance(given, pd.Series) and not given.index.equals(self.index):
            if not (given.index.is_unique and self.index.isin(given.index).all()):
                raise InputError(
                    f"The index of {option} does not match the data's. Make it a column of the "
                    "data, or pass an array in the same order."
                )
            given = given.reindex(self.index)
        if np.shape(given) != (len(self.index),):
            raise InputError(
                f"{option} must name a column or hold one value for each of the "
                f"{len(self.index):,} rows, but has shape {np.shape(given)}."
            )
        given = _without_arrow_views(given) if isinstance(given, pd.Series) else given
        return pd.Series(np.asarray(given), name=option)


def _without_arrow_views(values: pd.Series) -> pd.Series:
    """Arrow cannot yet select from or count its newest kinds of text."""
    if not isinstance(values.dtype, pd.ArrowDtype) or "_view" not in str(values.dtype):
        return values
    cells = values.array.__arrow_array__().to_pylist()
    coded = "dictionary" in str(values.dtype)
    return pd.Series(cells, name=values.name, dtype="category" if coded else object)


def _from_mapping(data: Mapping[Hashable, Any]) -> pd.DataFrame:
    shapes = {name: np.shape(values) for name, values in data.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"Each entry of the data must be a column of one length; got {shapes}.")
    kept = (pd.Series, pd.api.extensions.ExtensionArray, list, tuple, np.ndarray)
    return pd.DataFrame(
        {name: v if isinstance(v, kept) else np.asarray(v) for name, v in data.items()}, copy=False
    )


def _from_other_library(data: Any) -> "narwhals.DataFrame":
    import narwhals

    try:
        return narwhals.from_native(data, eager_only=True)
    except TypeError:
        raise InputError(
            "data must be a pandas, Polars or Arrow frame, a dict of arrays or a path, not "
            f"{type(data).__name__}. Collect a lazy frame first."
        ) from None


def is_missing(values: pd.Series) -> np.ndarray:
    if values.dtype == np.float64:
        return np.isnan(values.to_numpy())
    missing = values.isna().to_numpy()
    if values.dtype.kind == "f" and not isinstance(values.dtype, np.dtype):
        # Nullable floats can hold NaN beside their own missing marker.
        return missing | np.isnan(values.to_numpy(float, na_value=np.nan))
    return missing


def require_finite(values: np.ndarray, name: Hashable, cure: str) -> np.ndarray:
    if not np.isfinite(values).all():
        count = int((~np.isfinite(values)).sum())
        raise InputError(f"{name!r} is infinite or undefined in {count:,} rows. {cure}")
    return values


def as_numbers(values: pd.Series, yes_no: bool = False) -> np.ndarray:
    """A column without missing values, as float64. `yes_no` lets text stand for 1 and 0."""
    name = values.name
    if values.dtype.kind in "mMc":
        raise InputError(
            f"Column {name!r} holds {values.dtype} values. Convert it to plain numbers, such as "
            "days since a fixed date."
        )
    if values.dtype.kind not in "biuf":
        values = values.astype(object)
        text = [value for value in values.unique() if not _is_number(value)]
        if yes_no and text and all(str(value).casefold() in _TRUTH for value in values.unique()):
            return values.map(lambda value: _TRUTH[str(value).casefold()]).to_numpy(float)
        if text:
            odd = pd.Series(text)[pd.to_numeric(pd.Series(text), errors="coerce").isna()]
            raise InputError(
                f"Column {name!r} must hold numbers, but has text such as "
                f"{listing((list(odd) or text)[:3])}. Correct those cells or mark them missing, "
                "then convert the column with pandas.to_numeric."
            )
    return require_finite(
        values.to_numpy(np.float64), name, "Correct those values, or mark them missing."
    )


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Number | np.bool_)


def as_categories(values: pd.Series) -> pd.Series:
    """A column as a categorical without unused levels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _warn_of_lookalikes(values.cat.remove_unused_categories())
    if values.dtype.kind == "f":
        require_finite(values.to_numpy(float), values.name, "Correct those values.")
    codes, levels = pd.factorize(values, sort=True)
    return _warn_of_lookalikes(
        pd.Series(pd.Categorical.from_codes(codes, levels.tolist()), name=values.name)
    )


def _warn_of_lookalikes(values: pd.Series) -> pd.Series:
    shown: dict[str, list[str]] = {}
    for level in values.cat.categories[:_MOST_COMPARED]:
        if isinstance(level, str):
            visible = "".join(c for c in level if c.isprintable() or c in "\t\n\xa0")
            shown.setdefault(" ".join(visible.split()), []).append(level)
    if alike := [level for levels in shown.values() if len(levels) > 1 for level in levels]:
        warn(
            f"Column {values.name!r} has the separate categories {listing(alike)}, which differ "
            "only in spaces or characters that do not show. If they are one, clean the column."
        )
    return values


def as_covariate(values: pd.Series) -> pd.Series:
    """A column as numbers, booleans or categories, whichever it holds."""
    name = values.name
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        # As pandas reads a Stata column with labels for only some of its values.
        text = [level for level in levels if not _is_number(level)]
        if text and len(levels) - len(text) > _MOST_CODES:
            warn(
                f"Column {name!r} mixes numbers with the labels {listing(text)}, and was read as "
                "categories. If those mean missing, use pandas.to_numeric(..., errors='coerce')."
            )
        return as_categories(values)
    if values.dtype.kind == "b":
        return values.astype(bool)
    if values.dtype.kind in "OSUT":
        counts = values.value_counts()
        levels = pd.Series(counts.index, dtype=object)
        if not all(isinstance(level, str | bytes | numbers.Number | np.bool_) for level in levels):
            raise InputError(f"Column {name!r} holds neither numbers nor text. Convert it to one.")
        if not all(_is_number(level) for level in levels):
            _check_labels(name, levels, counts.to_numpy())
            return as_categories(values)
    return pd.Series(as_numbers(values), name=name, copy=False)


def with_gaps(values: pd.Series) -> pd.Series:
    """A column for a formula to fill in: numbers with NaN, or plain objects that take any label."""
    missing = is_missing(values)
    known = as_covariate(values[~missing].reset_index(drop=True))
    found = np.full(len(values), np.nan, object if known.dtype == "category" else float)
    found[~missing] = known.to_numpy(found.dtype)
    return pd.Series(found, name=values.name, dtype=found.dtype)


def _check_labels(name: Hashable, levels: pd.Series, counts: np.ndarray) -> None:
    """Refuse text that is mostly numbers, which would silently become categories."""
    parsed = pd.to_numeric(levels, errors="coerce")
    numeric = parsed.notna().to_numpy()
    if counts[numeric].sum() <= counts.sum() / 2 and numeric.sum() <= _MOST_CODES:
        return
    cure = f"Convert it with pandas.to_numeric, or write C({as_term(name)}) for categories."
    if not numeric.all():
        raise InputError(
            f"Column {name!r} holds numbers, but also text such as "
            f"{listing(levels[~numeric][:3])}. Correct those cells or mark them missing. {cure}"
        )
    if len(levels) > 2 and (len(levels) > _MOST_CODES or (parsed % 1).any()):
        raise InputError(f"Column {name!r} holds numbers stored as text. {cure}")
    if len(levels) > 2:
        warn(f"Column {name!r} holds numbers stored as text, and was read as categories. {cure}")
