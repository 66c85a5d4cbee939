"""Columns of dates and of durations, as numbers of days."""

import datetime

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing

_DAY = pd.Timedelta(days=1)
_NUMERIC = r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})(?:[ T](.+))?"  # day and month, in some order
_UNAMBIGUOUS = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}(?:[ T].+)?|(?=.*[A-Za-z]{3})(?=.*\d{4}).*"


def _since_1970(dates: pd.Series) -> pd.Series:
    return (pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")) / _DAY


def _texts(values: pd.Series) -> pd.Series | None:
    """Without the missing ones, if most look like dates."""
    known = values.dropna().astype(object)
    if not len(known) or not known.map(lambda each: isinstance(each, str)).all():
        return None
    known = known.str.strip().loc[lambda text: text != ""]
    return known if known.str.fullmatch(f"{_NUMERIC}|{_UNAMBIGUOUS}").mean() > 0.5 else None


def _day_comes_first(texts: dict[str, pd.Series]) -> bool:
    """Columns of one table are taken to agree."""
    every = pd.concat(texts.values())
    parts = every.str.extract(f"^{_NUMERIC}$").set_axis(every).dropna(subset=0)
    first, second = (parts[j].astype(int) for j in (0, 1))
    cure = "Write them as 2020-03-31, or convert them with pandas.to_datetime(..., format=...)."
    if len(short := parts.index[parts[2].str.len() < 4]):
        raise InputError(f"Dates such as {short[0]!r} in {listing(texts)} lack a century. {cure}")
    if (first > 12).any() == (second > 12).any() and len(odd := parts.index[first != second]):
        raise InputError(
            f"In {listing(texts)}, the day and month of dates such as {odd[0]!r} could be "
            f"swapped. {cure}"
        )
    return bool((first > 12).any())


def _parsed(name: str, text: pd.Series, day_first: bool) -> pd.Series:
    order = r"\3-\2-\1 \4" if day_first else r"\3-\1-\2 \4"
    plain = text.str.replace(f"^{_NUMERIC}$", order, regex=True).str.strip()
    plain = plain.where(plain.str.fullmatch(_UNAMBIGUOUS))
    dates = pd.to_datetime(plain, format="mixed", utc=True, errors="coerce")
    if len(odd := text[dates.isna()]):
        raise InputError(
            f"Column {name!r} holds dates, but {odd.iloc[0]!r} cannot be read as one. Correct it, "
            "or mark it missing."
        )
    return dates


def in_days(columns: dict[str, pd.Series]) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
    """Those that hold dates, as days since 1970, and those that hold durations."""
    dates, spans, texts = {}, {}, {}
    for name, values in columns.items():
        if values.dtype.kind in "biuf" or not len(known := values.dropna()):
            continue
        if values.dtype.kind == "m" or isinstance(known.iloc[0], datetime.timedelta):
            spans[name] = pd.to_timedelta(values.astype(object)) / _DAY
        elif values.dtype.kind == "M" or isinstance(known.iloc[0], datetime.date | np.datetime64):
            dates[name] = _since_1970(values.astype(object))
        elif (text := _texts(values)) is not None:
            texts[name] = text
    day_first = bool(texts) and _day_comes_first(texts)
    for name, text in texts.items():
        dates[name] = _since_1970(_parsed(name, text, day_first)).reindex(columns[name].index)
    return dates, spans
