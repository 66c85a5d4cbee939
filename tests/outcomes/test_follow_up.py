"""How times to an event are laid out in rows, and what happens when they are laid out wrongly."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import EXPOSURE, fit, quietly, with_outcomes

import jaxgps
from jaxgps._cli.main import main

WHOLE = with_outcomes().assign(person=lambda d: "p" + d.index.astype(str))
PLAIN = {"method": "naive", "check": False}
ROWS = "Surv(start, stop, ended) ~ t"


def split(data, step=2.0, entry=0.0):
    """Shuffled, with a covariate that changes after the first row."""
    parts = []
    for edge in np.arange(0, data.time.max(), step):
        start, stop = np.maximum(entry, edge), data.time.clip(upper=edge + step)
        rows = data.assign(start=start, stop=stop, ended=data.died * (stop == data.time))
        parts.append(rows.assign(b=data.b + (start > entry))[stop > start])
    return pd.concat(parts).sample(frac=1, random_state=0)


SPLIT = split(WHOLE)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("t", PLAIN), ("s(t)", {}), ("t", PLAIN | {"by": "c", "cluster": "site", "subset": "b > 3"})],
)
def test_splitting_follow_up_changes_nothing(terms, options):
    with quietly():
        whole = fit(WHOLE, f"Surv(time, died) ~ {terms}", **options)
        merged = fit(SPLIT, f"Surv(start, stop, ended) ~ {terms}", id="person", **options)
        assert_allclose(*(each.predict([2, 4], times=5) for each in (merged, whole)), rtol=1e-6)
    assert merged.nobs == whole.nobs and "Rows merged by" in merged.summary()


def test_delayed_entry_and_incomplete_people():
    rows = split(WHOLE, entry=WHOLE.entry)
    rows.loc[rows.person.eq("p3") & (rows.stop == rows.time), "stop"] = np.nan
    whole = fit(WHOLE.drop(3), "Surv(entry, time, died) ~ t", **PLAIN)
    assert_allclose(fit(rows, ROWS, id="person", **PLAIN).to_frame(), whole.to_frame())


def test_the_command_line_merges_rows(tmp_path, capsys):
    SPLIT.to_csv(path := tmp_path / "rows.csv", index=False)
    model = ["--outcome", ROWS, "--exposure", EXPOSURE, "--method", "naive"]
    assert main(["fit", str(path), *model, "--id", "person", "--format", "json"]) == 0
    assert '"nobs": 500' in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": lambda d: d.start * 1.01}, "gap in time"),
        ({"start": lambda d: d.start * 0.9}, "overlap"),
        ({"ended": lambda d: d.died}, "after an event"),
        ({"t": lambda d: d.t + d.start}, "dose 't' changes.*does not have"),
        ({"s": lambda d: d.s + d.start}, "weight 's' changes"),
    ],
)
def test_rows_that_are_not_one_spell_at_one_dose_are_refused(change, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(SPLIT.assign(**change), ROWS, id="person", sample_weights="s", **PLAIN)


@pytest.mark.parametrize("outcome", ["y ~ t", "Surv(time, died) ~ t"])
def test_id_needs_rows_that_start_and_stop(outcome):
    with pytest.raises(jaxgps.InputError, match="cluster="):
        fit(SPLIT, outcome, id="person")


@pytest.mark.parametrize("times", ["start, stop", "stop - start", "length", "stop"])
def test_split_rows_without_id_are_refused(times):
    rows = SPLIT.assign(length=SPLIT.stop - SPLIT.start)
    arguments = rows, f"Surv({times}, ended) ~ t", "t ~ a"
    with pytest.raises(jaxgps.InputError, match=r"id=.*allow='split_rows'"):
        fit(*arguments)
    with pytest.raises(jaxgps.InputError, match="id="):
        jaxgps.compare(*arguments, methods=["naive", "weighted"])
    with quietly():
        assert fit(*arguments, allow="split_rows", **PLAIN).nobs == len(rows)


def test_a_time_updated_cox_fit_is_no_mistake_unless_it_is_adjusted():
    assert_allclose(
        fit(SPLIT, ROWS, **PLAIN).params, fit(WHOLE, "Surv(time, died) ~ t", **PLAIN).params
    )
    updated = SPLIT.assign(t=SPLIT.t + SPLIT.start / 10)
    assert fit(updated, ROWS, **PLAIN).nobs == len(SPLIT)
    with pytest.raises(jaxgps.InputError, match="id="):
        fit(updated, ROWS, "t ~ a", method="weighted")
    with pytest.raises(jaxgps.InputError, match="id="):
        fit(SPLIT, "Surv(stop - start, ended) ~ t", **PLAIN)


def test_no_advice_takes_split_rows_for_durations():
    with quietly(), pytest.raises(jaxgps.InputError, match="id=") as error:
        fit(SPLIT, "Surv(start, stop, ended) ~ s(t)", allow="split_rows")
    assert "stop - start" not in str(error.value)


def test_coarse_delayed_entry_is_not_taken_for_split_rows():
    data = WHOLE.assign(time=np.ceil(WHOLE.time), entry=np.floor(WHOLE.entry), t=WHOLE.t.round())
    assert fit(data, "Surv(entry, time, died) ~ t", method="weighted", check=False).nobs == 500


@pytest.mark.parametrize("options", [{}, {"dropout": "a"}])
@pytest.mark.parametrize("blank", [["time"], ["died"], ["time", "died"]])
def test_survivors_who_are_blank_are_not_dropped(blank, options):
    data = WHOLE.assign(**{name: WHOLE[name].where(WHOLE.died > 0) for name in blank})
    with pytest.raises(jaxgps.InputError, match=r"far too high.*last seen"):
        fit(data, "Surv(time, died) ~ t", **options)


@pytest.mark.parametrize("complete", [0, 1])
def test_gaps_that_favour_one_side_are_refused_and_even_ones_are_not(complete):
    half, outcome = WHOLE.index % 2 == 0, "Surv(time, died) ~ t"
    fit(WHOLE.assign(time=WHOLE.time.where(half)), outcome, **PLAIN)
    uneven = WHOLE.assign(time=WHOLE.time.where(half | (WHOLE.died == complete)))
    with pytest.raises(jaxgps.InputError, match=r"biases the risks.*missing='drop'"):
        fit(uneven, outcome)
    with pytest.warns(jaxgps.JaxgpsWarning, match="biases the risks"):
        fit(uneven, outcome, missing="drop", **PLAIN)


@pytest.mark.parametrize(
    ("written", "meant"), [("died, time", "time, died"), ("entry, died, time", "entry, time, died")]
)
def test_a_swapped_time_and_event_are_put_right(written, meant):
    with pytest.raises(jaxgps.InputError, match="wrong way round") as error:
        fit(WHOLE, f"Surv({written}) ~ t")
    assert re.search(r"Write Surv\((.*)\)", str(error.value))[1] == meant


def test_the_risk_is_one_once_all_have_had_the_event():
    data = WHOLE.assign(month=1 + WHOLE.index % 3, left=1)
    found = fit(data, "Surv(month, left) ~ s(t)")
    risks = found.predict(3, times=[1, 3])
    assert_allclose(risks.estimate, [1 / 3, 1], atol=0.05)
    assert risks.se.iloc[1] == 0
    assert found.predict(3, times=1, measure="restricted_mean").estimate.item() == 1
    with pytest.raises(jaxgps.InputError, match="same for all"):
        found.shift(1, times=3)
