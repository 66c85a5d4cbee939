"""Pooling by Rubin's rules."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import METHODS, assert_same, fit, imputed, quietly

import jaxgps

MICE = json.loads((Path(__file__).parents[1] / "reference" / "r_studies.json").read_text())["mice"]
NAIVE = {"method": "naive"}


def test_against_mice():
    found = fit(imputed(), "y ~ t + I(t^2)", **NAIVE)
    table = found.to_frame().join(found.pooling[["df", "fmi"]])
    for name, expected in MICE.items():
        assert_allclose(table[name], expected, rtol=1e-7)
    assert found.df == pytest.approx(min(MICE["df"])) and found.nobs == 120
    assert f"t {MICE['fmi'][1]:.1%}" in " ".join(found.summary().split())


def test_what_is_read_off_a_line_is_pooled_as_its_coefficients_are():
    found = fit([frame.assign(t=frame.t - 3) for frame in imputed()], **NAIVE)
    expected = found.to_frame().drop(columns="pvalue")
    assert_allclose(found.predict([0]), expected[:1])
    for table in (found.contrast(1, 0), found.slope([0])):
        assert_allclose(table, expected[1:], rtol=1e-6)
    band, pointwise = (found.predict([-1, 0, 1], simultaneous=each) for each in (True, False))
    ratios = (band.upper - band.lower) / (pointwise.upper - pointwise.lower)
    assert ratios.between(1.1, 1.3).all()


def test_risks_are_pooled_on_the_logit_scale():
    found = fit(imputed(), "event ~ t", family="binomial", **NAIVE)
    odds = found.contrast(4, 3, scale="odds_ratio")[["estimate", "lower", "upper"]]
    assert_allclose(np.log(odds), found.to_frame()[list(odds)][1:])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_pools_with_one_basis(method):
    outcome = "y ~ s(t)" if method == "flexible" else "y ~ center(t)"
    with quietly():
        found = fit(imputed(3), outcome, method=method)
        each = found.imputations.values()
        for one in (found, pickle.loads(pickle.dumps(found))):
            mean = np.mean([part.predict([2, 4]).estimate for part in each], axis=0)
            assert_allclose(one.predict([2, 4]).estimate, mean)
    bases = [part._record.analyses[0].study.basis.at(np.array([2.0, 4])) for part in each]
    assert np.ptp(bases, axis=0).max() == 0
    assert_allclose(found.diagnostics().balance, sum(p.diagnostics().balance for p in each) / 3)
    assert "missing information" in " ".join(found.summary().split())
    assert found.influence.index.names[0] == "imputation" and found.plot().lines


def long_frames():
    frames = imputed()
    gaps = frames[0].index % 3 == 0
    observed = frames[0].assign(y=frames[0].y.mask(gaps), t=frames[0].t.mask(gaps))

    def stacked(name, parts, start=0):
        return pd.concat([part.assign(**{name: m}) for m, part in enumerate(parts, start)])

    return {
        "mice": (stacked(".imp", frames, 1), {}),
        "mice, with the data": (stacked(".imp", [observed, *frames]), {}),
        "Stata's flong": (stacked("_mi_m", [observed.assign(_mi_miss=gaps * 1), *frames]), {}),
        "Stata's mlong": (
            stacked("_mi_m", [observed.assign(_mi_miss=gaps * 1), *(v[gaps] for v in frames)]),
            {},
        ),
        "named, from zero": (stacked("draw", frames), {"imputations": "draw"}),
        "named, with the data": (stacked("draw", [observed, *frames]), {"imputations": "draw"}),
    }


@pytest.mark.parametrize("style", long_frames())
def test_long_frames_and_files(style, tmp_path):
    frame, options = long_frames()[style]
    frame.to_csv(tmp_path / "long.csv", index=False)
    for source in (frame, tmp_path / "long.csv"):
        assert_same(fit(source, **options, **NAIVE), fit(imputed(), **NAIVE))


def test_compare_and_the_design(data):
    frames = [frame.assign(g=frame.index % 30) for frame in imputed()]
    options = {"cluster": "g", "check": False}
    table = jaxgps.compare(
        frames, "y ~ t", "t ~ a + b + c", methods=["naive", "stratified"], **options
    )
    found = fit(frames, **options)
    assert_allclose(table.lower[2:], found.conf_int().lower)
    assert found.df < 29


def test_a_warning_is_given_once():
    frames = [
        frame.assign(b=frame.b.mask(frame.index < 3 + m, 432)) for m, frame in enumerate(imputed())
    ]
    with pytest.warns(jaxgps.JaxgpsWarning, match="code for missing") as caught:
        found = fit(frames, **NAIVE)
    assert len(caught) == len(found.diagnostics().warnings) == 1


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (imputed(1), "at least two"),
        ([imputed()[0], imputed()[1][1:]], "119, 120 rows"),
        ([imputed()[0], imputed()[1].eval("t = a")], "In imputation 2: The covariates determine"),
    ],
)
def test_refusals(frames, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(frames, **NAIVE)


def test_a_dot_leaves_out_the_imputers_own_columns():
    frame = long_frames()["Stata's mlong"][0][["y", "t", "a", "b", "c", "_mi_m", "_mi_miss"]]
    options = {"method": "balanced", "check": False}
    found = fit(frame.assign(_mi_id=frame.index), exposure="t ~ .", **options)
    assert_same(found, fit(imputed(), **options))


@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize("options", [{}, {"dropout": "a"}, {"subset": "y > 3"}])
def test_the_original_among_the_imputations_is_left_out(place, options):
    # Some gaps stay in all of them.
    frames = [frame.assign(y=frame.y.mask(frame.index % 10 == 1)) for frame in imputed()]
    original = frames[0].assign(y=frames[0].y.mask(frames[0].index % 3 == 0))
    with pytest.warns(jaxgps.JaxgpsWarning, match=f"Left out data set {place + 1} .*'y'"):
        found = fit([*frames[:place], original, *frames[place:]], **options, **NAIVE)
    assert_same(found, fit(frames, **options, **NAIVE))


def test_gaps_in_a_column_that_is_not_used_leave_no_imputation_out():
    frames = imputed()
    assert_same(fit([frames[0].assign(s=np.nan), *frames[1:]], **NAIVE), fit(frames, **NAIVE))


@pytest.mark.parametrize("name", ["_imputation_", "_MJ", "imp", "Imp_No", ".IMP", "imputation id"])
def test_rows_that_repeat_under_a_likely_name(name, tmp_path):
    frame = pd.concat(each.assign(**{name: m}) for m, each in enumerate(imputed(), 1))
    frame.to_csv(tmp_path / "long.csv", index=False)
    for source in (frame.sample(frac=1, random_state=0), tmp_path / "long.csv"):
        with pytest.raises(jaxgps.InputError, match=f"pass imputations='{name}'"):
            fit(source, **NAIVE)
        assert_same(fit(source, imputations=name, **NAIVE), fit(imputed(), **NAIVE))
    assert fit(frame, imputations=False, **NAIVE).nobs == 600
    assert fit(frame, subset=frame[name] == 2, **NAIVE).nobs == 120


def test_rows_that_may_be_clustered_visits_are_not_refused():
    frame = pd.concat(each.assign(draw=m) for m, each in enumerate(imputed(), 1))
    with pytest.warns(jaxgps.JaxgpsWarning, match="imputations=False"):
        fit(frame, cluster="site", **NAIVE)
    with pytest.raises(jaxgps.InputError, match="imputations=False"):
        fit(frame.rename(columns={"draw": "imp"}), cluster="site", **NAIVE)


@pytest.mark.parametrize("step", [1e-9, 0.5, 3])
def test_a_real_column_of_such_a_name_draws_no_warning(data, step):
    """Coarse rows are equal by chance."""
    data = (data[["y", "t", "c"]] / [step, step, 1]).round().assign(imp=data.index % 2)
    assert not fit(data, exposure="t ~ c", check=False, **NAIVE).diagnostics().warnings


@pytest.mark.parametrize("ordered", [False, True])
def test_categories_in_another_order(ordered):
    def frames(*orders):
        labels = np.array(list("abc"))[imputed()[0].site % 3]
        return [
            each.assign(g=pd.Categorical(labels, list(order), ordered) if order else labels)
            for each, order in zip(imputed(3), orders, strict=True)
        ]

    mixed, alike = frames("cab", "bac", None), frames("cab", "cab", "cab")
    for options in ({"by": "g"}, {"outcome": "g ~ t", "family": "multinomial"}):
        with quietly():
            found, expected = (fit(each, **options, **NAIVE) for each in (mixed, alike))
        assert_same(found, expected)
    found, expected = (
        fit(each, exposure="t ~ g", **NAIVE).diagnostics() for each in (mixed, alike)
    )
    pd.testing.assert_frame_equal(found.balance, expected.balance)
    assert mixed[1].g.cat.categories.tolist() == list("bac")
    with pytest.raises(jaxgps.InputError, match="order is not known"):
        fit(mixed, "g ~ t", family="ordinal", **NAIVE)
