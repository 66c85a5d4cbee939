"""A saved file: a zip of one JSON tree and the arrays of numbers that it points to.

The tree is the `state` of the result's `Saved` copy. Format 1 had a layout of its own.
"""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxgps._errors import InputError
from jaxgps._io.state import State

FORMAT = 2
_TREE = "jaxgps.json"


def packed(result: State) -> bytes:
    from jaxgps import __version__

    content, names = io.BytesIO(), dict[int, str]()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:

        def plain(value: object) -> object:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray):
                return str(value)  # a label such as an interval or a date
            if id(value) not in names:  # curves share their basis
                with archive.open(names.setdefault(id(value), f"{len(names)}.npy"), "w") as file:
                    np.lib.format.write_array(file, value, allow_pickle=False)
            return {"array": names[id(value)]}

        archive.writestr(
            _TREE,
            json.dumps({"format": FORMAT, "jaxgps": __version__, "result": result}, default=plain),
        )
    return content.getvalue()


def is_saved_result(path: Path) -> bool:
    """Whether any release saved this file: it holds the tree, and otherwise only arrays."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [name for name in archive.namelist() if not name.endswith(".npy")] == [_TREE]
    except zipfile.BadZipFile:
        return False


def damaged(path: object) -> InputError:
    return InputError(
        f"{path} is damaged, or was not written by Fit.save. Copy or save it again; a pickle opens "
        "with pickle.load."
    )


def unpacked(path: Any) -> State:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the saved file's path, as text; got {path!r}.")
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}). Check the path.") from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:

            def array(node: State) -> State | np.ndarray:
                if "array" not in node:
                    return node
                return np.load(io.BytesIO(archive.read(node["array"])), allow_pickle=False)

            if (version := json.loads(text := archive.read(_TREE))["format"]) <= FORMAT:
                return json.loads(text, object_hook=array)
    except Exception as error:
        raise damaged(path) from error
    raise InputError(
        f"{path} was saved by a newer jaxgps, in format {version}; this one reads up to {FORMAT}. "
        "Upgrade to open it."
    )
