"""What tables and plots call the columns: the user's `labels`, and those that a file holds."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from jaxgps._data.table import Table
from jaxgps._errors import InputError, suggestion

OF_A_FILE = "variable_labels"  # in a frame's `attrs`: each of its file's columns, and any label


def _one_line(text: str) -> str:
    """Spreadsheets refuse control characters."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())


def read_labels(given: Any, frame: Any, used: Iterable[str]) -> dict[str, str]:
    """Those of the columns `used`. The user's come before the file's."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
        raise InputError(
            "labels must be a dict from columns to text, as in {'bmi': 'Body mass index, kg/m²'}."
        )
    held = getattr(frame, "attrs", {}).get(OF_A_FILE, {})
    held = held if isinstance(held, Mapping) else {}
    known = [*Table(frame).names, *held]
    for name in (name for name in given if name not in known):
        raise InputError(f"labels names {name!r}, which is no column. {suggestion(name, known)}")
    found = {name: _one_line(given.get(name, held.get(name)) or "") for name in used}
    return {name: text for name, text in found.items() if text}
