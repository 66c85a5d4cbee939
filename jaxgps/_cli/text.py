"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterator

from jaxgps._cli.header import Request, header_position
from jaxgps._errors import InputError

HEAD = 60  # rows searched for the header
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page was a guess."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if encoding is None and max(even, odd) > min(len(content), 2000) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"The file is not valid {encoding} ({error}). Pass --encoding."
            ) from None
        # Any code page keeps distinct labels distinct, so a wrong guess cannot change an estimate.
        # It can only garble a column's name, which then is not found.
        table = {
            byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)
        }
        text, guessed = content.decode("latin-1").translate(table), True
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(
            "The file is neither text nor Excel, Parquet, Stata or SAS. Save it as CSV."
        )
    return text, guessed


def numbered_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num - line > 20:
                raise csv.Error("a quotation mark is never closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} cannot be read: {error}. Correct its quoting.") from None


def find_delimiter(text: str, request: Request, given: str | None) -> str:
    """The delimiter under which some row names the most wanted columns."""
    if given is not None:
        delimiter = {"tab": "\t", "\\t": "\t"}.get(given, given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"--delimiter must be one character or 'tab', not {given!r}.")
        return delimiter

    def merit(delimiter: str) -> tuple[int, int]:
        lines = itertools.islice(io.StringIO(text[:200_000], newline=None), HEAD)
        try:
            rows = [
                next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                for line in lines
            ]
        except csv.Error:
            return -1, 0
        position, named = header_position(rows, request)
        return named, len(rows[position]) if rows else 0

    return max(",;\t|", key=merit)
