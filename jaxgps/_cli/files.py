"""Reading the columns that an analysis uses from a file of any supported kind."""

import gzip
import io
import itertools
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxgps._cli.cells import is_missing_code, marks_shown, read_column
from jaxgps._cli.header import Request, header_position, tidy
from jaxgps._cli.text import HEAD, decode, find_delimiter, numbered_rows
from jaxgps._errors import InputError, JaxgpsError, listing, one_of, warn, whole_number

_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
_Rows = Iterable[tuple[int, Sequence[Any]]]


class Reading(NamedTuple):
    """The flags that settle what a file leaves open."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_footer: int = 0
    sheet: str | None = None
    na: Sequence[str] = ()


_FLAGS = {
    "text": {"encoding", "delimiter", "header_row", "skip_footer"},
    "Excel": {"sheet", "header_row", "skip_footer"},
    "Parquet": set(),
    "Stata": set(),
    "SAS": {"encoding"},
}


def _kind(content: bytes, name: str) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "Excel"
    if content.startswith(b"PAR1"):
        return "Parquet"
    if content.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        return "Stata"
    if content.startswith(b"HEADER RECORD*") or content[12:16] == b"\xc2\xea\x81\x60":
        return "SAS"
    return "text"


def read_file(name: str, request: Request, how: Reading) -> pd.DataFrame:
    try:
        content = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError) as error:
        raise InputError(
            f"Cannot read {name}: {getattr(error, 'strerror', None) or error}."
        ) from None
    kind = _kind(content, name)
    for flag in set().union(*_FLAGS.values()) - _FLAGS[kind]:
        if getattr(how, flag):
            raise InputError(
                f"--{flag.replace('_', '-')} does not apply to {kind} files. Leave it out."
            )
    if kind == "text":
        text, guessed = decode(content, how.encoding)
        delimiter = find_delimiter(text, request, how.delimiter)
        hint = " The file is not UTF-8: if its names look garbled, pass --encoding." * guessed
        return _from_rows(numbered_rows(text, delimiter), request, how, delimiter != ";", hint)
    try:
        loaded = _load(kind, content, how)
    except ImportError:
        raise InputError(f"Reading {kind} files needs: pip install openpyxl xlrd pyarrow") from None
    except JaxgpsError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {name} as {kind}: {error}. Save it again, or as CSV."
        ) from None
    if kind == "Excel":
        return _from_rows(_sheet(loaded, request, how.sheet), request, how, True)
    return _from_frame(loaded[0], loaded[1], request, how)


def _load(kind: str, content: bytes, how: Reading) -> Any:
    """Excel's sheets; otherwise a frame, and the value labels of its columns."""
    file = io.BytesIO(content)
    if kind == "Excel":
        return pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    if kind == "Parquet":
        frame = pd.read_parquet(file)
        return frame.reset_index(drop=not any(frame.index.names)), set()
    if kind == "SAS":
        layout = "xport" if content.startswith(b"HEADER") else "sas7bdat"
        frame = pd.read_sas(file, format=layout, encoding=how.encoding or "latin-1")
        # pandas reads the transport format's zero as 16⁻⁶⁵.
        return frame.replace(16.0**-65, 0.0) if layout == "xport" else frame, set()
    frame = pd.read_stata(file, convert_categoricals=False)
    try:
        labelled = pd.read_stata(io.BytesIO(content)).select_dtypes("category")
    except ValueError:  # labels that repeat
        return frame, set()
    levels = {name: values.dropna().unique() for name, values in labelled.items()}
    return frame, {name for name in levels if all(isinstance(level, str) for level in levels[name])}


def _sheet(sheets: dict[str, pd.DataFrame], request: Request, chosen: str | None) -> _Rows:
    if chosen is None:
        named = {
            k: header_position(v.head(HEAD).to_numpy().tolist(), request)[1]
            for k, v in sheets.items()
        }
        best = [name for name in named if named[name] == max(named.values())]
        if len(best) > 1 and named[best[0]]:
            raise InputError(f"The sheets {listing(best)} all have these columns. Pass --sheet.")
        chosen = best[0]
    return enumerate(sheets[one_of("--sheet", chosen, sheets)].to_numpy().tolist(), 1)


def _from_frame(
    frame: pd.DataFrame, labelled: set[str], request: Request, how: Reading
) -> pd.DataFrame:
    columns = {}
    for name, (position, role) in request.locate(list(frame.columns)).items():
        values = frame.iloc[:, position]
        if how.na:
            values = values.mask(is_missing_code(values, how.na) | values.isin(how.na))
        if role == "covariate" and values.name in labelled and values.nunique() > 2:
            warn(
                f"{name!r} has value labels, so it was read as categories. Write I({name}) for its "
                "codes."
            )
            values = values.astype("category")
        elif values.dtype != "category" and values.dtype.kind in "OSUT":
            lines = range(1, len(values) + 1)
            values = read_column(
                name, values.tolist(), lines, role, how.na, how.decimal, set(), True
            )
        columns[name] = values
    return pd.DataFrame(columns)


def _filled(row: Sequence[Any]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in row)


def _from_rows(
    rows: _Rows, request: Request, how: Reading, usual: bool, hint: str = ""
) -> pd.DataFrame:
    """`usual` says that a decimal point is the norm in this kind of file."""
    rows = ((line, row) for line, row in rows if _filled(row) and line >= (how.header_row or 0))
    head = list(itertools.islice(rows, HEAD))
    position, named = (
        (0, 1) if how.header_row else header_position([row for _, row in head], request)
    )
    if len(head) < position + 2:
        raise InputError("The file has no rows of data below a header.")
    header = head[position][1]
    hint += "" if named > 1 else " If the header was not found, pass --header-row or --delimiter."
    wanted = request.locate(header, hint)
    width = max(j for j, cell in enumerate(header) if tidy(cell)) + 1

    body = [
        (line, row) for line, row in itertools.chain(head[position + 1 :], rows) if row != header
    ]
    body = body[
        : len(body) - whole_number("--skip-footer", how.skip_footer, 0, max(len(body) - 1, 0))
    ]
    _check_rows(body, width, len(header))
    lines = [line for line, _ in body]
    likely = marks_shown(itertools.zip_longest(*(row for _, row in body[:1000])))
    if usual and "," in likely:
        likely.add(".")  # a comma in another column, as in a list "1,3", does not overrule custom
    columns = {}
    for name, (j, role) in wanted.items():
        cells = [row[j] if j < len(row) else "" for _, row in body]
        columns[name] = read_column(name, cells, lines, role, how.na, how.decimal, likely, usual)
    # Rows go by their line, so that a message or diagnostic points into the file.
    return pd.DataFrame(columns).set_axis(pd.Index(lines, name="line"))


def _check_rows(body: list[tuple[int, Sequence[Any]]], named: int, width: int) -> None:
    for line, row in body:
        if len(row) > width and _filled(row[width:]):
            raise InputError(
                f"Line {line} has {len(row)} cells, but the header has {width}. Quote cells that "
                "hold the delimiter, or pass --delimiter or --header-row."
            )
    if short := [line for line, row in body if len(row) < named]:
        warn(f"Lines {listing(short)} have fewer cells than the header; the rest count as missing.")
    for count, (line, row) in enumerate(reversed(body[-3:]), 1):
        for j, cell in enumerate(row):
            if tidy(cell).casefold().rstrip(":") in _TOTALS and not any(
                other[j : j + 1] == [cell] for _, other in body[:-3]
            ):
                raise InputError(
                    f"Line {line} looks like a summary ({cell!r}), not a row of data. Pass "
                    f"--skip-footer {count} to leave it out, or rename that cell."
                )
