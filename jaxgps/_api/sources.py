"""What `fit` takes as its data, as frames."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from jaxgps._data.dialect import has_dot
from jaxgps._data.imputations import (
    require_alike,
    split_long,
    with_common_categories,
    without_the_original,
)
from jaxgps._data.replicates import replicate_names
from jaxgps._data.stacked import refuse_stacked
from jaxgps._data.table import Table
from jaxgps._data.variable_labels import OF_A_FILE, read_labels
from jaxgps._errors import InputError
from jaxgps._io.files.file import SETTINGS, File
from jaxgps._io.inputs import FINGERPRINTS
from jaxgps._methods.options import OPTIONS

_IN_PYTHON = " Such settings go in jaxgps.File(path, ...), in place of the path."


def _frame_of(data: Any, outcome: Any, exposure: Any, given: dict[str, Any]) -> Any:
    """Of a file, only the columns that the call names are read."""
    if not isinstance(data, str | os.PathLike | File):
        return data
    from jaxgps._io.files.header import Request
    from jaxgps._io.files.read import read_file

    for role, formula in (("outcome", outcome), ("exposure", exposure)):
        if not isinstance(formula, str):
            raise InputError(f"{role} must be a formula, written as text, not {formula!r}.")
    texts = {name: value for name, value in given.items() if isinstance(value, str)}
    kinds = {name: option.names for name, option in OPTIONS.items()}
    kinds |= {"sample_weights": "weights", "frequency_weights": "weights", "dropout": "terms"}
    labels: list[Any] = []
    for option in ("cluster", "design_strata", "imputations", "by", "id"):
        value = given.get(option)
        labels += value if isinstance(value, list | tuple) and len(value) < 10 else [value]
    replicates = [str(name) for name in replicate_names(given.get("replicate_weights"))]
    request = Request(
        outcome,
        exposure,
        [text for name, text in texts.items() if kinds.get(name) == "terms"],
        [text for name, text in texts.items() if kinds.get(name) in ("weights", "score")]
        + replicates,
        [name for name in labels if isinstance(name, str)],
        texts.get("offset", ""),
        texts.get("subset", ""),
    )
    try:
        return read_file(data if isinstance(data, File) else File(data), request)
    except InputError as error:
        if isinstance(data, File) or not any(f"{name}=" in str(error) for name in SETTINGS):
            raise
        raise InputError(f"{error}{_IN_PYTHON}") from None


def _shared_columns(frames: list[Any]) -> list[str]:
    """Those that each frame has once."""
    counts = [Counter(Table(frame).names) for frame in frames]
    return [k for k in counts[0] if isinstance(k, str) and all(each[k] == 1 for each in counts)]


def _mentioned(columns: list[str], *arguments: Any) -> list[str]:
    """The columns that the arguments seem to use, before any formula has been read."""
    text = "\n".join(each for each in arguments if isinstance(each, str))
    if has_dot(text):
        return columns
    return [k for k in columns if k in text and re.search(rf"(?<!\w){re.escape(k)}(?!\w)", text)]


class Frames(NamedTuple):
    each: dict[Any, Any]  # by the imputation's label, which is None if there is one
    source: str  # the column that numbered them
    labels: dict[str, str]  # of the columns in use
    inputs: tuple[str, ...]  # the fingerprints of the files that were read


def _fingerprints(frames: Iterable[Any]) -> tuple[str, ...]:
    from_pandas = (frame for frame in frames if isinstance(frame, pd.DataFrame))
    return tuple(mark for frame in from_pandas for mark in frame.attrs.get(FINGERPRINTS, ()))


def _labels(frame: Any, outcome: Any, exposure: Any, given: dict[str, Any]) -> dict[str, str]:
    if "labels" not in given and OF_A_FILE not in getattr(frame, "attrs", ()):
        return {}
    used = _mentioned(_shared_columns([frame]), outcome, exposure, *given.values())
    return read_labels(given.get("labels"), frame, used)


def frames_of(data: Any, outcome: Any, exposure: Any, given: dict[str, Any]) -> Frames:
    if isinstance(data, list | tuple):
        if "imputations" in given:
            raise InputError(
                "imputations names a column of one long frame. With a list, leave it out."
            )
        each = (_frame_of(part, outcome, exposure, given) for part in data)
        frames, source = dict(enumerate(each, 1)), ""
        frame, inputs = frames.get(1), _fingerprints(frames.values())
    else:
        frame = _frame_of(data, outcome, exposure, given)
        inputs = _fingerprints([frame])
        frames, source = split_long(frame, given.get("imputations"))
        if not source:
            if "imputations" not in given:
                every = _shared_columns([frame])
                views = [_mentioned(every, outcome), _mentioned(every, outcome, exposure), every]
                refuse_stacked(Table(frame), views, given)
            return Frames({None: frame}, "", _labels(frame, outcome, exposure, given), inputs)
    require_alike(frames)
    used = _mentioned(_shared_columns(list(frames.values())), outcome, exposure, *given.values())
    require_alike(frames := without_the_original(frames, used))
    labels = _labels(frame, outcome, exposure, given)
    return Frames(with_common_categories(frames, used), source, labels, inputs)
