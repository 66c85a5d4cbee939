"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from jaxgps._errors import InputError
from jaxgps._io.files.header import Request, header_position

# These are judgements.
HEAD = 60  # rows searched for the header
_HEAD_CHARACTERS = 200_000  # and how much text is searched for the delimiter
_HEAD_BYTES = 2000  # searched for the zeros of UTF-16
_MOST_LINES_IN_A_ROW = 20  # with more, a quotation mark is taken to be left open
_VALID_TO_INVALID = 3  # with so many UTF-8 characters to each bad byte, the file is UTF-8
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _refuse_damaged_utf8(content: bytes) -> None:
    """Read in a code page, its stray byte would silently make a category of its own."""
    text = content.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) - bad > _VALID_TO_INVALID * bad:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"Line {line} holds a byte that is not UTF-8, though the rest of the file is. Correct "
            "that line, or pass encoding=."
        )


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page was a guess."""
    encoding = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None
    )
    head = content[:_HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    # UTF-16 has its zeros on one side. A binary file has them on both.
    if encoding is None and max(even, odd) > max(len(head) / 4, 4 * min(even, odd)):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"The file is not valid {encoding} ({error}). Pass encoding=."
            ) from None
        _refuse_damaged_utf8(content)
        # Any code page keeps distinct labels distinct, so a wrong guess cannot change an estimate.
        # It can only garble a label, or a column's name, which then is not found.
        table = {
            byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)
        }
        text, guessed = content.decode("latin-1").translate(table), True
    text = text.rstrip("\x1a\x00")
    if (place := text.find("\x00")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(
            f"Line {line} holds a zero byte, so the file is damaged, or is neither text nor "
            "Excel, Parquet, Feather, Stata, SAS, SPSS or R data. Save it again, as CSV."
        )
    return text, guessed


def _numbered_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num - line > _MOST_LINES_IN_A_ROW:
                raise csv.Error("a quotation mark is never closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} cannot be read: {error}. Correct its quoting.") from None


def _has_row_names(text: str, delimiter: str) -> bool:
    """Whether R's write.table put a name before each row, and none above them in the header."""
    rows = [row for _, row in itertools.islice(_numbered_rows(text, delimiter), HEAD) if row]
    header, body = rows[0] if rows else [], rows[1:]
    if not body or any(len(row) != len(header) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    if len(set(names)) < len(names) or not any(row[-1].strip() for row in body):
        return False
    # An unquoted decimal comma in every row would look the same, but for the quotes.
    if re.match(r'"[^\n\r]*"[\r\n]+"', text):
        return True
    return delimiter != "," and all(map(str.isdigit, names))


def rows_of(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts."""
    if delimiter == " ":
        text = re.sub(r" +(?=[\r\n]|$)", "", text)
    if delimiter in " \t" and text.startswith('"'):  # write.table puts a backslash before a quote
        text = re.sub(r'\\"(?![ \t]["\d]|[\r\n]|$)', '""', text)
    rows = _numbered_rows(text, delimiter)
    if not _has_row_names(text, delimiter):
        return rows
    line, header = next(each for each in rows if each[1])
    return itertools.chain([(line, ["", *header])], rows)


def find_delimiter(text: str, request: Request, given: str | None) -> str:
    """The delimiter under which some row names the most wanted columns."""
    if given is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"delimiter= must be one character, 'tab' or 'space', not {given!r}.")
        return delimiter

    def merit(delimiter: str) -> tuple[int, int]:
        lines = itertools.islice(io.StringIO(text[:_HEAD_CHARACTERS], newline=None), HEAD)
        try:
            rows = [
                next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                for line in lines
            ]
        except csv.Error:
            return -1, 0
        position, named = header_position(rows, request)
        return named, len(rows[position]) if rows else 0

    best = max(",;\t|", key=merit)
    # Spaces part the words of a title or a name too, so they count only where nothing else does.
    return " " if merit(best)[0] < 2 <= merit(" ")[0] else best
