"""What `fit` takes as its data, as frames."""

import os
from typing import Any

from jaxgps._data.imputations import require_alike, split_long
from jaxgps._errors import InputError
from jaxgps._io.files.file import SETTINGS, File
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
    kinds |= {"sample_weights": "weights", "dropout": "terms"}
    labels: list[Any] = []
    for option in ("cluster", "design_strata", "imputations", "by", "id"):
        value = given.get(option)
        labels += value if isinstance(value, list | tuple) and len(value) < 10 else [value]
    request = Request(
        outcome,
        exposure,
        [text for name, text in texts.items() if kinds.get(name) == "terms"],
        [text for name, text in texts.items() if kinds.get(name) in ("weights", "score")],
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


def frames_of(
    data: Any, outcome: Any, exposure: Any, given: dict[str, Any]
) -> tuple[dict[Any, Any], str]:
    """One frame, or several imputations by their labels and the column that numbered them."""
    if isinstance(data, list | tuple):
        if "imputations" in given:
            raise InputError(
                "imputations names a column of one long frame. With a list, leave it out."
            )
        each = (_frame_of(part, outcome, exposure, given) for part in data)
        frames, source = dict(enumerate(each, 1)), ""
    else:
        frame = _frame_of(data, outcome, exposure, given)
        frames, source = split_long(frame, given.get("imputations"))
        if not source:
            return {None: frame}, ""
    require_alike(frames)
    return frames, source
