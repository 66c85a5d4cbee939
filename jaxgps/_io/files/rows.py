"""Columns from rows of cells, as in a text file or a sheet."""

import itertools
from collections.abc import Iterable

import pandas as pd

from jaxgps._data.variable_labels import OF_A_FILE
from jaxgps._errors import InputError, listing, warn, whole_number
from jaxgps._io.files.cells import marks_by_column, marks_shown, read_column
from jaxgps._io.files.file import File
from jaxgps._io.files.header import Request, Row, header_position, tidy
from jaxgps._io.files.text import HEAD

_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
# These are judgements.
_FOOTER = 3  # rows at the end that could be a summary
_SAMPLED = 1000  # rows from which the file's decimal mark is learned


def _filled(row: Row) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in row)


def from_rows(
    rows: Iterable[tuple[int, Row]], request: Request, how: File, usual: bool, hint: str = ""
) -> pd.DataFrame:
    """`rows` come with their line numbers. `usual` says that a decimal point is the norm."""
    rows = ((line, row) for line, row in rows if _filled(row) and line >= (how.header_row or 0))
    head = list(itertools.islice(rows, HEAD))
    position, named = (
        (0, 1) if how.header_row else header_position([row for _, row in head], request)
    )
    if len(head) < position + 2:
        raise InputError("The file has no rows of data below a header.")
    header = head[position][1]
    hint += "" if named > 1 else " If the header was not found, pass header_row= or delimiter=."
    wanted = request.locate(header, hint)
    width = max(j for j, cell in enumerate(header) if tidy(cell)) + 1

    body = [
        (line, row) for line, row in itertools.chain(head[position + 1 :], rows) if row != header
    ]
    footer = whole_number("skip_footer", how.skip_footer, 0, max(len(body) - 1, 0))
    body = body[: len(body) - footer]
    _check_rows(body, width, len(header))
    lines = [line for line, _ in body]
    likely = marks_shown(itertools.zip_longest(*(row for _, row in body[:_SAMPLED])))
    if usual and "," in likely:
        likely.add(".")  # a comma in another column, as in a list "1,3", does not overrule custom
    columns, marks = {}, marks_by_column(how.na, header)
    for name, (j, role) in wanted.items():
        cells = [row[j] if j < len(row) else "" for _, row in body]
        columns[name] = read_column(name, cells, lines, role, marks[j], how.decimal, likely, usual)
    # Rows go by their line, so that a message or diagnostic points into the file.
    found = pd.DataFrame(columns).set_axis(pd.Index(lines, name="line"))
    found.attrs[OF_A_FILE] = dict.fromkeys(map(tidy, header))
    return found


def _check_rows(body: list[tuple[int, Row]], named: int, width: int) -> None:
    for line, row in body:
        if len(row) > width and _filled(row[width:]):
            raise InputError(
                f"Line {line} has {len(row)} cells, but the header has {width}. Quote cells that "
                "hold the delimiter, or pass delimiter= or header_row=."
            )
    if short := [line for line, row in body if len(row) < named]:
        warn(f"Lines {listing(short)} have fewer cells than the header; the rest count as missing.")
    for count, (line, row) in enumerate(reversed(body[-_FOOTER:]), 1):
        for j, cell in enumerate(row):
            if tidy(cell).casefold().rstrip(":") in _TOTALS and not any(
                other[j : j + 1] == [cell] for _, other in body[:-_FOOTER]
            ):
                raise InputError(
                    f"Line {line} looks like a summary ({cell!r}), not a row of data. Pass "
                    f"skip_footer={count} to leave it out, or rename that cell."
                )
