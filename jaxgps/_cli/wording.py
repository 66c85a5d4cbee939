"""Saying the library's messages in the command line's terms."""

import ast
import re
import shlex
import sys

from jaxgps._io.files.file import SETTINGS

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"\[(?:{_TEXT})\]|\{{(?:{_TEXT}):\s\[[-+\d.e,\s]*\]\}}|{_TEXT}|\d+"
_WITH_VALUES = (*SETTINGS, "allow", "id", "imputations", "missing")
_SWITCHES = {"overwrite=True": "--overwrite", "imputations=False": "--no-imputations"}


def _as_flags(found: re.Match[str]) -> str:
    flag = f"--{found[1].replace('_', '-')}"
    if found[2] is None:
        return flag
    value = ast.literal_eval(" ".join(found[2].split("\n")))
    if isinstance(value, dict):
        value = [f"{name}={code}" for name, codes in value.items() for code in codes]
    each = value if isinstance(value, list) else [value]
    return " ".join(f"{flag} {shlex.quote(str(one))}" for one in each)


def in_flags(message: str) -> str:
    """`skip_footer=1` becomes `--skip-footer 1`."""
    for argument, flag in _SWITCHES.items():
        message = message.replace(argument, flag)
    return re.sub(rf"(?<!\S)({'|'.join(_WITH_VALUES)})=(?!=)({_VALUE})?", _as_flags, message)


def say(kind: str, message: object) -> None:
    print(f"jaxgps: {kind}: {in_flags(' '.join(str(message).split()))}", file=sys.stderr)
