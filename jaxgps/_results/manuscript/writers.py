"""Keeping pandas's writers from replacing a fit's data, or leaving half a file."""

import functools
import inspect
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from jaxgps._io.inputs import FINGERPRINTS, require_not_input
from jaxgps._runtime.atomic import write_whole

FrameClass = TypeVar("FrameClass", bound=type[pd.DataFrame])
_FORMATS = "csv excel feather hdf html json latex markdown orc parquet pickle stata string xml"


def _guarded(name: str, write: Callable[..., Any]) -> Callable[..., Any]:
    # Each of pandas's writers takes the destination first, under a name of its own.
    keyword = list(inspect.signature(getattr(pd.DataFrame, name)).parameters)[1]

    @functools.wraps(write)
    def guarded(table: pd.DataFrame, *arguments: Any, **options: Any) -> Any:
        destination, *rest = arguments or [options.pop(keyword, None)]
        is_path = isinstance(destination, str | os.PathLike)
        is_open = isinstance(destination, pd.ExcelWriter | pd.HDFStore)  # which pass for paths
        if not is_path or is_open or not (path := Path(destination).expanduser()).is_file():
            return write(table, destination, *rest, **options)
        require_not_input(path, table.attrs.get(FINGERPRINTS, ()))
        with tempfile.TemporaryDirectory() as folder:
            # A copy of the same name, since pandas reads the suffix and may append.
            draft = shutil.copyfile(path, Path(folder, path.name))
            write(table, draft, *rest, **options)
            write_whole(path, draft.read_bytes())
        return None

    return guarded


def with_guarded_writers(frame_class: FrameClass) -> FrameClass:
    """Have `to_csv` and its like refuse a file that the fit read, and replace any other whole."""
    for name in (f"to_{suffix}" for suffix in _FORMATS.split()):
        setattr(frame_class, name, _guarded(name, getattr(frame_class, name)))
    return frame_class
