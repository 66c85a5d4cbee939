"""What `fit` takes as its data, as a frame."""

import os
from typing import Any

from jaxgps._errors import InputError
from jaxgps._files.file import SETTINGS, File
from jaxgps._methods.options import OPTIONS

_IN_PYTHON = " Such settings go in jaxgps.File(path, ...), in place of the path."


def frame_of(data: Any, outcome: Any, exposure: Any, given: dict[str, Any]) -> Any:
    """Of a file, only the columns that the call names are read."""
    if not isinstance(data, str | os.PathLike | File):
        return data
    from jaxgps._files.header import Request
    from jaxgps._files.read import read_file

    for role, formula in (("outcome", outcome), ("exposure", exposure)):
        if not isinstance(formula, str):
            raise InputError(f"{role} must be a formula, written as text, not {formula!r}.")
    texts = {name: value for name, value in given.items() if isinstance(value, str)}
    kinds = {name: option.names for name, option in OPTIONS.items()} | {"sample_weights": "weights"}
    cluster = given.get("cluster")
    clusters = cluster if isinstance(cluster, list | tuple) and len(cluster) < 10 else [cluster]
    request = Request(
        outcome,
        exposure,
        [text for name, text in texts.items() if kinds.get(name) == "terms"],
        [text for name, text in texts.items() if kinds.get(name) in ("weights", "score")],
        [name for name in clusters if isinstance(name, str)],
        texts.get("offset", ""),
    )
    try:
        return read_file(data if isinstance(data, File) else File(data), request)
    except InputError as error:
        if isinstance(data, File) or not any(f"{name}=" in str(error) for name in SETTINGS):
            raise
        raise InputError(f"{error}{_IN_PYTHON}") from None
