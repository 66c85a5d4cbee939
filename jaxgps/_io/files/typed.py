"""Columns from a format that gives them types, and perhaps labels for their values."""

import re
from collections.abc import Mapping

import pandas as pd

from jaxgps._data.dialect import as_term
from jaxgps._data.variable_labels import OF_A_FILE
from jaxgps._errors import warn
from jaxgps._io.files.cells import is_missing_code, marks_by_column, read_column
from jaxgps._io.files.file import File
from jaxgps._io.files.formats import Loaded
from jaxgps._io.files.header import Request, Role

_LABELS_SHOWN = 4
_NO_ANSWER = re.compile(
    r"know|refus|missing|applicable|answer|respon|declin|ascertain|skip|\b(n/?a|dk|niu)\b",
    re.IGNORECASE,
)


def _with_value_labels(
    name: str, values: pd.Series, labels: Mapping[float, str], role: Role
) -> pd.Series:
    """Categories if every value has a label; a warning if some labels may mean missing."""
    seen = set(values.dropna().unique().tolist())
    labels = {float(code): text for code, text in labels.items() if code in seen}
    if role == "labels" or not labels:
        return values
    if role == "covariate" and len(labels) == len(seen) > 2:
        warn(
            f"{name!r} has value labels, so it was read as categories. Write "
            f"I({as_term(name)}) for its "
            "codes."
        )
        return values.astype("category")
    doubtful = {code: text for code, text in labels.items() if _NO_ANSWER.search(text)}
    if doubtful := doubtful or (labels if len(labels) < len(seen) > 2 else {}):
        shown = ", ".join(
            f"{code:g} {text!r}" for code, text in list(doubtful.items())[:_LABELS_SHOWN]
        )
        codes = [float(code) if code % 1 else int(code) for code in doubtful][:_LABELS_SHOWN]
        warn(
            f"{name!r} was used as a number, though some of its values have labels: {shown}. If "
            f"they mean missing, pass na={ ({name: codes})!r}; for categories write "
            f"C({as_term(name)})."
        )
    return values


def from_typed(loaded: Loaded, request: Request, file: File) -> pd.DataFrame:
    frame, columns, own = loaded.frame, {}, loaded.variable_labels or {}
    labels = {name: own.get(name) for name in frame.columns}
    marks = marks_by_column(file.na, list(frame.columns))
    for name, (position, role) in request.locate(list(frame.columns)).items():
        values, missing = frame.iloc[:, position], marks[position]
        if missing:
            values = values.mask(is_missing_code(values, missing) | values.isin(missing))
        if values.dtype != "category" and values.dtype.kind in "OSUT":
            lines = range(1, len(values) + 1)
            cells = values.tolist()
            values = read_column(name, cells, lines, role, missing, file.decimal, set(), True)
        else:
            values = _with_value_labels(name, values, loaded.labels.get(values.name, {}), role)
        columns[name], labels[name] = values, labels[frame.columns[position]]
    found = pd.DataFrame(columns)
    found.attrs[OF_A_FILE] = labels
    return found
