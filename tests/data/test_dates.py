"""Follow-up from dates is that of the days between them, however they are written."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import assert_same, fit, with_outcomes

import jaxgps

DATA = with_outcomes().assign(days=lambda data: np.round(data.time * 100))
ENTERED = pd.Timestamp("2001-01-01") + pd.to_timedelta(DATA.site * 7, "D")
DATED = DATA.assign(entered=ENTERED, left=ENTERED + pd.to_timedelta(DATA.days, "D"))
BETWEEN = "Surv(left - entered, died) ~ t"


def cox(data, outcome=BETWEEN):
    return fit(data, outcome, method="naive", check=False)


def written(change):
    return DATED.assign(entered=change(DATED.entered), left=change(DATED.left))


def assert_in_days(found):
    expected = cox(DATA, "Surv(days, died) ~ t")
    assert_same(found, expected)
    pd.testing.assert_frame_equal(found.predict(3, times=300), expected.predict(3, times=300))
    assert "days" in found.summary()


SPELLINGS = {
    "dates": lambda v: v,
    "seconds": lambda v: v.astype("datetime64[s]"),
    "a time zone": lambda v: v.dt.tz_localize("Asia/Tokyo"),
    "objects": lambda v: v.dt.date,
    "ISO": lambda v: v.dt.strftime("%Y-%m-%d"),
    "day first": lambda v: v.dt.strftime("%d.%m.%Y"),
    "month first": lambda v: v.dt.strftime("%m/%d/%Y"),
    "Stata's": lambda v: v.dt.strftime("%d%b%Y").str.lower(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_from_a_frame_and_from_text(spelling, tmp_path):
    assert_in_days(cox(data := written(SPELLINGS[spelling])))
    data.to_csv(tmp_path / "dates.csv", index=False, float_format="%.17g")
    assert_in_days(cox(tmp_path / "dates.csv"))


@pytest.mark.parametrize("kind", ["parquet", "excel", "stata"])
def test_from_files_that_know_dates(kind, tmp_path):
    path = tmp_path / {"excel": "dates.xlsx", "stata": "dates.dta"}.get(kind, "dates")
    getattr(DATED, f"to_{kind}")(path)
    assert_in_days(cox(path))


def test_from_polars_and_from_a_duration():
    assert_in_days(cox(pl.from_pandas(DATED).with_columns(pl.col("entered", "left").dt.date())))
    assert_in_days(cox(DATED.assign(span=DATED.left - DATED.entered), "Surv(span, died) ~ t"))


def test_a_missing_date_is_a_missing_value():
    assert cox(DATED.assign(entered=DATED.entered.mask(DATED.index < 7))).nobs == len(DATA) - 7


@pytest.mark.parametrize(
    ("message", "outcome", "change"),
    [
        ("Surv\\(left - ", "Surv(left, died) ~ t", lambda v: v),
        ("is a date", "Surv(left - days, died) ~ t", lambda v: v),
        ("could be swapped", BETWEEN, lambda v: v.dt.strftime("01/%m/%Y")),
        ("lack a century", BETWEEN, lambda v: v.dt.strftime("%d/%m/%y")),
        ("'soon' cannot be read", BETWEEN, lambda v: v.astype(str).mask(v.index == 3, "soon")),
    ],
)
def test_mistakes(message, outcome, change):
    with pytest.raises(jaxgps.InputError, match=message):
        cox(written(change), outcome)
