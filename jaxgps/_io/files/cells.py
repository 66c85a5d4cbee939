"""Cells as people type them: missing marks, decimal commas and thousands separators."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxgps._data.dialect import as_term
from jaxgps._errors import InputError, listing, suggestion, warn
from jaxgps._io.files.header import Role, Row, tidy

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"})
# These are judgements.
_MOST_NUMERIC_LABELS = 10  # with more distinct numbers among its text, a column is one of numbers
_RARE = 2  # rows
_PLAIN = str.maketrans("−０１２３４５６７８９．，", "-0123456789.,")
_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
_CURRENCY = re.compile(r"^([+-]?)[$€£¥] ?| ?[$€£¥]$")
# Text that is a number with something attached, such as 12%, <5, (3) or 70 kg.
_NEARLY_A_NUMBER = re.compile(r"[<>≤≥~(=\"' +-]*[\d.,' ]*\d[\d.,' ]*(%|\)|\"|-|\*| [^\W\d]{1,4})?")
_DOTTED_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.(\d{4}|\d{2})|\d{4}\.\d{1,2}\.\d{1,2}")


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    # Digits in threes, or in India's twos and a last three, with one separator throughout.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{other} '’])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def to_number(text: str, decimal: str) -> float | None:
    """The value of tidy text, given the decimal mark; None if it is no number."""
    text = _CURRENCY.sub(r"\1", text.translate(_PLAIN))
    if text.casefold().lstrip("+-") in ("inf", "infinity"):
        return float(text)
    found = _PATTERNS[decimal].fullmatch(text)
    if found is None:
        return None
    return float(text.replace(found["mark"] or " ", "").replace(decimal, "."))


def marks_shown(columns: Iterable[Iterable[object]]) -> set[str]:
    """The decimal marks without which some column would not be all numbers."""
    shown = set()
    for cells in columns:
        texts = {tidy(cell) for cell in cells if isinstance(cell, str)}
        texts = {text for text in texts if text.casefold() not in MISSING}
        readable = [m for m in ".," if all(to_number(text, m) is not None for text in texts)]
        shown |= set(readable) if len(readable) == 1 else set()
    return shown


def _decimal_mark(name: str, texts: dict[str, int], likely: set[str], usual: bool) -> str:
    """`texts` gives each distinct text's line. `usual` trusts 1.234 to be about one."""
    for shown in (marks_shown([text] for text in texts), likely):
        if len(shown) == 1:
            return next(iter(shown))
    for text, line in texts.items():
        point, comma = to_number(text, "."), to_number(text, ",")
        if point != comma and not (usual and not likely and "," not in text):
            raise InputError(
                f"Line {line}: {text!r} in column {name!r} depends on the decimal mark, which the "
                "file does not settle. Pass decimal='.' or decimal=','"
            )
    return "."


def read_column(
    name: str,
    cells: Sequence[object],
    lines: Sequence[int],
    role: Role,
    missing: Iterable[str],
    decimal: str | None,
    likely: set[str],
    usual: bool,
) -> pd.Series:
    """Numbers if the cells are numbers, text if they are text, and an error if they are a mix.

    The decimal mark is `decimal` if the user gave it. Otherwise the column itself decides, then the
    marks that other columns show (`likely`), and last whether a point is `usual` in such a file.
    """
    marks = MISSING | {tidy(mark).casefold() for mark in missing}
    codes, distinct = pd.factorize(pd.Series(cells, dtype=object))
    first_lines = np.asarray(lines)[codes >= 0][np.unique(codes[codes >= 0], return_index=True)[1]]
    values: list[float | str | None] = [
        cast(float, cell) if isinstance(cell, numbers.Real) else tidy(cell) for cell in distinct
    ]
    values = [None if str(value).casefold() in marks else value for value in values]
    texts = {
        v: int(line) for v, line in zip(values, first_lines, strict=True) if isinstance(v, str)
    }

    def by_row(each: Sequence[object], dtype: type) -> pd.Series:
        return pd.Series(np.array([*each, None], dtype)[codes], name=name, dtype=dtype)

    if texts and {text.casefold() for text in texts} <= {"true", "false"}:
        return by_row([v.casefold() == "true" if isinstance(v, str) else v for v in values], float)

    def as_labels() -> pd.Series:
        labels = [None if value is None else str(value) for value in values]
        for j, cell in enumerate(distinct):
            if isinstance(cell, str) and _CONTROL.search(cell):
                label = tidy(_CONTROL.sub("", cell))
                labels[j] = None if label.casefold() in marks else label
                warn(
                    f"Line {first_lines[j]}: {cell!r} in column {name!r} holds a control "
                    f"character, and was read as {label!r}. Check that the file is not damaged."
                )
        return by_row(labels, object)

    if role == "labels" and not all(
        re.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]0)?", text) for text in texts
    ):
        return as_labels()
    mark = decimal or _decimal_mark(name, texts, likely, usual)
    parsed = [to_number(value, mark) if isinstance(value, str) else value for value in values]
    odd = [v for v, x in zip(values, parsed, strict=True) if isinstance(v, str) and x is None]
    if not odd:
        found = by_row(parsed, float)
        return found.mask(is_missing_code(found, missing))

    numeric = [
        v is not None
        and bool(_NEARLY_A_NUMBER.fullmatch(_CURRENCY.sub(r"\1", str(v))))
        and not _DOTTED_DATE.fullmatch(str(v))
        for v in values
    ]
    rows = np.bincount(codes[codes >= 0], minlength=len(values))
    if (
        rows[numeric].sum() > rows[[v is not None for v in values]].sum() / 2
        or sum(numeric) > _MOST_NUMERIC_LABELS
    ):
        raise InputError(
            f"Line {texts[odd[0]]}: column {name!r} holds numbers, but {odd[0]!r} cannot be read "
            f"as one. Correct it; or pass na=[{odd[0]!r}] if it means missing, decimal= if the "
            f"mark is wrong, or skip_footer= for a note; or write C({as_term(name)}) if these are "
            "categories."
        )
    spellings = pd.Series(list(texts))
    bare = spellings.str.normalize("NFKC").str.casefold().str.strip(".,;:*_ ")
    # A rare label that is another but for a few unusual characters is likely damaged.
    plain = spellings.str.replace(r"[^\x00-\x9f]", "", regex=True)
    counts = pd.Series(rows, values, int).groupby(level=0).sum()[spellings].to_numpy()
    damaged = plain[(counts <= _RARE) & (plain != spellings) & plain.isin(spellings)]
    if (alike := spellings[bare.duplicated(keep=False) | plain.isin(damaged)]).size:
        warn(f"Column {name!r} has the separate categories {listing(alike)}, which look alike.")
    return as_labels()


def is_missing_code(values: pd.Series, missing: Iterable[str]) -> pd.Series:
    """Where values equal a mark as numbers, so that -99 matches -99.0, at their own precision."""
    codes = [to_number(tidy(mark).replace(",", "."), ".") for mark in missing]
    wanted = np.array([code for code in codes if code is not None])
    return values.isin(wanted.astype(np.float32) if values.dtype == np.float32 else wanted)


def marks_by_column(na: Any, header: Row) -> list[list[str]]:
    """The user's missing marks for each column. In a list, "bmi=9999" is for that column alone."""

    def listed(marks: Any) -> list[str]:
        return [str(mark) for mark in ([marks] if np.ndim(marks) == 0 else marks)]

    names = [tidy(cell).casefold() for cell in header]
    if isinstance(na, Mapping):
        pairs = [(tidy(name), mark) for name, marks in na.items() for mark in listed(marks)]
        if unknown := [name for name, _ in pairs if name.casefold() not in names]:
            cure = suggestion(unknown[0], header)
            raise InputError(f"na names the column {unknown[0]!r}, which the file lacks. {cure}")
    else:
        pairs = []
        for mark in listed(na):
            name, equals, value = map(tidy, mark.rpartition("="))
            if not (equals and name and name.casefold() in names):
                if name and value:
                    warn(
                        f"The file has no column {name!r}, so {mark!r} as a whole is taken to mean "
                        f"missing. {suggestion(name, header)}"
                    )
                name, value = "", mark
            pairs.append((name, value))
    return [[mark for name, mark in pairs if name.casefold() in ("", own)] for own in names]
