"""Which existing files a saved result or a report may replace."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxgps._errors import InputError
from jaxgps._io.archive import is_saved_result
from jaxgps._io.inputs import require_not_input
from jaxgps._runtime.atomic import writable

# The reports of every release begin like this. Only the style between the two parts has differed.
_REPORT_START = re.compile(
    rb'<!doctype html>\s*<html lang="en"><head>.*?'
    rb"default-src 'none'; img-src data:;.*?</style>\s*<title>Dose-response of ",
    re.DOTALL,
)
_HEAD_BYTES = 8192  # enough to reach a report's title


def _is_empty_or_from_jaxgps(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return False
    return not head or bool(_REPORT_START.match(head)) or is_saved_result(path)


def replaceable(path: object, fingerprints: Iterable[str], overwrite: object) -> Path:
    """Check the path of a saved result or a report, before any long work.

    `fingerprints` are those of the files that the fit read, which `overwrite` does not release.
    """
    if not isinstance(overwrite, bool | np.bool_):
        raise InputError(f"overwrite must be True or False, not {overwrite!r}.")
    target = writable(path)
    require_not_input(target, fingerprints)
    if target.exists() and not (overwrite or _is_empty_or_from_jaxgps(target)):
        raise InputError(
            f"{target} exists, and is not a result or a report that jaxgps wrote. Name another "
            "file, or pass overwrite=True to replace it."
        )
    return target
