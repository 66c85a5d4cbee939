"""From a file of any supported kind to a frame of the columns wanted."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxgps._errors import InputError, listing, one_of, warn, whole_number
from jaxgps._io.files.archives import Unpacked, unpack
from jaxgps._io.files.file import File
from jaxgps._io.files.formats import EXCEL, Format, format_of
from jaxgps._io.files.header import Request, Row, header_position
from jaxgps._io.files.rows import from_rows
from jaxgps._io.files.text import HEAD, decode, find_delimiter, rows_of
from jaxgps._io.files.typed import from_typed
from jaxgps._io.inputs import FINGERPRINTS

_TEXT_SETTINGS = frozenset({"encoding", "delimiter", "header_row", "skip_footer"})


def _head(frame: pd.DataFrame, kind: Format) -> list[Row]:
    """The rows that could be the header."""
    return frame.head(HEAD).to_numpy().tolist() if kind is EXCEL else [list(frame.columns)]


def _chosen(heads: Mapping[str, Sequence[Row]], request: Request, sheet: str | None) -> str:
    """Of several tables, the one whose first rows name the most wanted columns."""
    if sheet is not None:
        return one_of("sheet", sheet, heads)
    named = {name: header_position(rows, request)[1] for name, rows in heads.items()}
    best = [name for name in named if named[name] == max(named.values())]
    if len(best) > 1 and named[best[0]]:
        raise InputError(f"{listing(best)} all have these columns. Pass sheet={best[0]!r} for one.")
    return best[0]


def _warn_of_garbled_labels(frame: pd.DataFrame) -> None:
    """Western words have few accents in a row, and other scripts read as Western have many."""
    for name, column in frame.items():
        for label in column.unique() if column.dtype == object else ():
            if isinstance(label, str) and re.search(r"[^\x00-\x7f]{3}", label):
                warn(
                    f"The file is not UTF-8, and column {name!r} was read as Windows-1252, which "
                    f"gives labels such as {label!r}. If they are garbled, pass encoding=."
                )
                return


def read_file(file: File, request: Request) -> pd.DataFrame:
    path = os.path.expanduser(os.fspath(file.path))
    if file.decimal is not None:
        one_of("decimal", file.decimal, (".", ","))
    if file.header_row is not None:
        whole_number("header_row", file.header_row, 0, 10**9)
    unpacked = unpack(path, file.sheet)
    frame = _parsed(unpacked, path, file, request)
    frame.attrs[FINGERPRINTS] = (unpacked.fingerprint,)
    return frame


def _parsed(unpacked: Unpacked, path: str, file: File, request: Request) -> pd.DataFrame:
    content, name, sheet, _ = unpacked
    file, kind = dataclasses.replace(file, sheet=sheet), format_of(content, name)
    for setting in (_TEXT_SETTINGS | {"sheet"}) - (kind.settings if kind else _TEXT_SETTINGS):
        if getattr(file, setting):
            files = kind.name if kind else "text"
            raise InputError(f"{setting}= does not apply to {files} files. Leave it out.")
    if kind is None:
        text, guessed = decode(content, file.encoding)
        delimiter = find_delimiter(text, request, file.delimiter)
        hint = " The file is not UTF-8: if its names look garbled, pass encoding=." * guessed
        frame = from_rows(rows_of(text, delimiter), request, file, delimiter != ";", hint)
        if guessed:
            _warn_of_garbled_labels(frame)
        return frame
    try:
        loaded = kind.load(content, file.encoding)
    except ImportError:
        raise InputError(f"Reading this {kind.name} file needs: pip install {kind.needs}") from None
    except Exception as error:
        raise InputError(
            f"Cannot read {path} as {kind.name} data: {error}. Save it again, or as CSV."
        ) from None
    if isinstance(loaded, dict):
        heads = {name: _head(each.frame, kind) for name, each in loaded.items()}
        loaded = loaded[_chosen(heads, request, sheet)]
    if kind is EXCEL:
        return from_rows(enumerate(loaded.frame.to_numpy().tolist(), 1), request, file, usual=True)
    return from_typed(loaded, request, file)
