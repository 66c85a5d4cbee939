"""Curves by a covariate and in several exposures: against statsmodels, refits and known truths."""

import functools
import json
import pickle

import joint_designs
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import quietly, said
from scipy import stats

import jaxgps
from jaxgps._cli.main import main

BY_AGE, TWO = "a ~ b + z1 + z2 + z3 + z4", "a + b ~ z1 + z2 + z3 + z4"
PLAIN = ["naive", "weighted", "balanced", "doubly_robust"]


def drawn(design, n=2000, **at):
    return getattr(joint_designs, design)(np.random.default_rng(0), n, at)


@functools.cache
def smooth(design):
    by_age = design in ("moving_optimum", "same_at_every_age")
    return jaxgps.fit(drawn(design), "y ~ s(a, b)", BY_AGE if by_age else TWO)


def linear(n=800):
    """Normal doses, so that every method's models are right. The curve is a + b/2 + ab/4."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z1", "z2", "z3", "z4"])
    data["a"] = 0.25 * data.z1 + rng.normal(size=n)
    data["b"] = 0.4 * data.a - 0.2 * data.z2 + rng.normal(size=n)
    data["g"] = rng.choice(["x", "y", "z"], n)
    return data.assign(y=data.eval("a + b / 2 + a * b / 4 + z1 + z2") + rng.normal(size=n))


def plain(method, outcome="y ~ a * b", exposure=TWO, data=None, **options):
    data = linear() if data is None else data
    with quietly():
        return jaxgps.fit(data, outcome, exposure, method=method, check=False, **options)


@pytest.mark.parametrize("design", ["moving_optimum", "synergy"])
def test_a_smooth_surface_is_near_the_truth(design):
    """By age, the other covariates are as they are at that age, which moves the curve by 0.6."""
    found = smooth(design).predict({"a": [-0.5, 0.8], "b": [-0.8, 0.8]})
    assert found.index.tolist() == [(-0.5, -0.8), (-0.5, 0.8), (0.8, -0.8), (0.8, 0.8)]
    truth = [drawn(design, 400_000, a=a, b=b)["mean"].mean() for a, b in found.index]
    assert np.mean(((found.estimate - truth) / found.se) ** 2) < 4 and found.se.max() < 0.16


@pytest.mark.parametrize("design", ["moving_optimum", "synergy"])
def test_a_variable_that_is_left_out_keeps_its_own_values(design):
    found = smooth(design).predict([-0.5, 0.8])
    truth = [drawn(design, 400_000, a=a)["mean"].mean() for a in found.index]
    assert (abs(found.estimate - truth) < 2.5 * found.se).all()


def test_grids_frames_contrasts_and_slopes_agree():
    found = smooth("moving_optimum")
    grid = found.predict({"a": [0, 1], "b": [-1, 1], "other": [7]})
    assert_allclose(found.predict(grid.index.to_frame().assign(other=7)[::-1]), grid[::-1])
    gaps = found.contrast({"a": 1, "b": [-1, 1]}, {"a": 0})
    assert_allclose(gaps.estimate, grid.estimate[1.0] - grid.estimate[0.0])
    chord = found.contrast({"a": 0.501, "b": 1}, {"a": 0.499}) / 0.002
    assert_allclose(found.slope({"a": 0.5, "b": 1}), chord, rtol=1e-3)
    band = found.predict({"a": [0, 1], "b": [-1, 1]}, simultaneous=True)
    assert ((band.lower < grid.lower) & (band.upper > grid.upper)).all()


def test_the_best_dose_at_each_age():
    best = smooth("moving_optimum").maximum(at={"b": [-1, 1]})
    truth = 0.94 * np.array([-1, 1])  # 0.7 of the age, and 0.24 by way of z1
    assert ((best.lower < truth) & (truth < best.upper)).all()
    assert best.upper.iloc[0] < best.lower.iloc[1]


def test_interaction_is_found_where_there_is_one():
    pvalues = {
        design: smooth(design).test("parallel").pvalue
        for design in ("moving_optimum", "synergy", "same_at_every_age", "no_interaction")
    }
    assert [p < 1e-6 for p in pvalues.values()] == [p < 0.05 for p in pvalues.values()]
    assert [p < 0.05 for p in pvalues.values()] == [True, True, False, False]


def test_a_mixtures_effect_and_each_exposures_part():
    found = smooth("no_interaction").shift({"a": 0.5, "b": 0.5}).iloc[0]
    a, b = drawn("no_interaction", 400_000)[["a", "b"]].to_numpy().T
    parts = np.mean(np.tanh(a + 0.5) - np.tanh(a)), -0.2 * np.mean(b + 0.25)
    assert abs(found.estimate - sum(parts)) < 2.5 * found.se
    assert_allclose(found[["from a", "from b"]], parts, atol=0.04)
    assert found["from a"] + found["from b"] == pytest.approx(found.estimate)


def test_caps_and_functions_of_several_exposures():
    found = smooth("no_interaction")
    capped = found.shift(at_most={"a": 0.5})
    a = drawn("no_interaction", 400_000).a
    assert (
        capped.lower.item() < np.mean(np.tanh(a.clip(upper=0.5)) - np.tanh(a)) < capped.upper.item()
    )
    same = found.shift(policy=lambda a, b: (np.minimum(a, 0.5), b))
    assert_allclose(same[capped.columns], capped)


def test_a_corner_that_nobody_is_near_is_warned_of_and_left_blank():
    found = smooth("no_interaction")
    said("outside the joint support", found.predict, {"a": 2.2, "b": -2.2})
    found.predict({"a": 1.5, "b": 1.5})
    filled = found.plot("contour").collections[0].get_paths()
    drawn_at = [any(v.contains_point(p) for v in filled) for p in [(1.5, 1.5), (2.2, -2.2)]]
    assert drawn_at == [True, False]
    assert len(found.plot(at={"b": [-1, 0, 1]}).lines) == 3


def test_naive_and_its_shift_are_least_squares():
    """With lines in quartile scores, that shift is quantile g-computation's estimate."""
    found, peer = plain("naive", "y ~ a + b", "a + b ~ 1"), smf.ols("y ~ a + b", linear()).fit()
    assert_allclose([found.params, found.bse], [peer.params, peer.bse])
    both = peer.t_test("a + b = 0")
    assert_allclose(found.shift(1)[["estimate", "se"]], [[both.effect.item(), both.sd.item()]])


def test_the_joint_weights_are_a_product_of_normal_densities():
    def density(formula):
        model = smf.ols(formula, linear()).fit()
        return stats.norm.pdf(model.resid, scale=model.scale**0.5)

    covariates = "z1 + z2 + z3 + z4"
    own = density("a ~ 1") / density(f"a ~ {covariates}")
    weights = own * density("b ~ a") / density(f"b ~ a + {covariates}")
    found = plain("weighted")
    assert_allclose(found.weights, weights)
    assert_allclose(found.params, smf.wls("y ~ a * b", linear(), weights=weights).fit().params)
    by_age = density("a ~ b") / density(f"a ~ b + {covariates}")
    assert_allclose(plain("weighted", exposure=BY_AGE).weights, by_age)


@pytest.mark.parametrize("method", [*PLAIN[1:], "flexible"])
def test_plain_terms_give_the_true_coefficients(method):
    found = plain(method)
    assert (abs(found.params - [0, 1, 0.5, 0.25]) < 2.5 * found.bse).all()
    balance = found.diagnostics().balance
    assert balance.index.unique("exposure").tolist() == ["a", "b"]
    assert balance.after.abs().max() < 0.07 < balance.before.abs().max() / 2


@pytest.mark.parametrize("exposure", [TWO, BY_AGE])
@pytest.mark.parametrize("method", PLAIN[1:])
def test_influence_values_are_derivatives_in_the_rows_weights(method, exposure):
    def under(step):
        weights = 1 + step * (np.arange(800) == 5)
        options = {"sample_weights": weights, "leverage_correction": False}
        return plain(method, exposure=exposure, **options)

    derivative = (under(1e-4).params - under(-1e-4).params) / 2e-4 * 800
    assert_allclose(under(0).influence.iloc[5], derivative, rtol=0.01, atol=2e-3)


def test_a_bootstrap_agrees_with_the_closed_form():
    resampled = plain("weighted", variance="bootstrap", replicates=400, progress=False)
    assert_allclose(resampled.bse, plain("weighted").bse, rtol=0.15)


def test_a_category_as_the_second_variable():
    found, peer = plain("naive", "y ~ a * g", "a ~ g"), smf.ols("y ~ a * g", linear()).fit()
    points = found.predict({"a": [0, 1], "g": ["z", "x"]})
    assert_allclose(points.estimate, peer.predict(points.index.to_frame()))
    assert found.test("parallel").df == 2
    curved = plain(None, "y ~ s(a, g)", "a ~ g + z1 + z2").predict({"a": 1, "g": ["x", "y", "z"]})
    assert (abs(curved.estimate - 1.3) < 2.5 * curved.se).all()


def test_a_second_variable_is_added_to_the_confounders():
    added, named = (plain("weighted", exposure=f"a ~ z1{more}") for more in ("", " + b"))
    assert_allclose(added.params, named.params)
    assert "'b' was added to the confounders" in added.summary()


def test_many_exposures_each_get_a_curve():
    data = linear().rename(columns={"z3": "c", "z4": "d"})
    found = plain(None, "y ~ s(a) + s(b) + s(c) + d", "a + b + c + d ~ z1 + z2", data)
    change = found.shift(0.3).iloc[0]
    assert_allclose(change.filter(like="from"), [0.3, 0.15, 0, 0], atol=0.06)
    assert abs(found.contrast({"c": 1}, {"c": 0}).estimate.item()) < 0.15


@pytest.mark.parametrize("design", ["moving_optimum", "synergy"])
def test_stored_results_and_the_report(design, tmp_path):
    found, points = smooth(design), {"a": [0, 1], "b": [-0.5, 0.5]}
    saved = jaxgps.load(found.save(tmp_path / "two.jaxgps"))
    for stored in (saved, pickle.loads(pickle.dumps(found))):
        for doses in (points, [0, 1]):
            pd.testing.assert_frame_equal(stored.predict(doses), found.predict(doses), rtol=1e-5)
        assert stored.test("parallel").pvalue == pytest.approx(found.test("parallel").pvalue)
    assert found.unmeasured({"a": 1, "b": 0.5}, {"a": 0}).e_value > 1
    page = found.report(tmp_path / "two.html").read_text(encoding="utf-8")
    assert "contours" in page and "cannot be drawn" not in page and "could not be" not in page


def test_the_command_line(tmp_path, capsys):
    drawn("synergy").to_csv(path := tmp_path / "two.csv", float_format="%.17g")
    model = ["fit", str(path), "--outcome", "y ~ s(a, b)", "--exposure", TWO, "--format", "json"]
    assert main([*model, "--predict", "a=0,1", "b=0.5", "--shift", "a=0.2", "b=0.2"]) == 0
    printed, found = json.loads(capsys.readouterr().out), smooth("synergy")
    expected = found.predict({"a": [0, 1], "b": 0.5}).reset_index()
    pd.testing.assert_frame_equal(pd.DataFrame(printed["results"]), expected)
    assert printed["shift"][0]["estimate"] == pytest.approx(found.shift(0.2).estimate.item())


@pytest.mark.parametrize(
    ("message", "outcome", "exposure", "method"),
    [
        ("exposure 'b' is among the covariates", "y ~ s(a, b)", "a + b ~ b + z1", None),
        ("'twice' is determined by 'a'", "y ~ s(a, twice)", "a + twice ~ z1", None),
        ("only functions of the exposure", "y ~ a + z1", "a ~ z1", None),
        ("only functions of the exposure", "y ~ s(a) + s(z1)", "a ~ z1", None),
        ("lacks the exposure 'b'", "y ~ s(a)", TWO, None),
        ("one or two variables", "y ~ s(a, b, z1)", "a + b + z1 ~ z2", None),
        ("only in a product", "y ~ a + a:b", BY_AGE, None),
        ("'flexible'", "y ~ a * b", TWO, "stratified"),
        ("'flexible'", "y ~ a * b", BY_AGE, "adjusted"),
    ],
)
def test_mistaken_formulas(message, outcome, exposure, method):
    with pytest.raises(jaxgps.InputError, match=message):
        plain(method, outcome, exposure, linear().eval("twice = exp(2 * a)"))


def test_the_formulas_that_are_offered_work():
    def offered(pattern, call, *arguments):
        return said(pattern, call, *arguments)[1]

    splines = offered("size: '(.*)'", plain, "weighted", "y ~ s(a, b)", BY_AGE)
    product = offered("product as (a:b)", plain, "weighted", "y ~ a + b + I(a * b)")
    whole = offered(r"as in (a \* b)", plain, "weighted", "y ~ a + a:b", BY_AGE)
    tested = offered("Write '(.*)'", plain("weighted", "y ~ a + b").test, "parallel")
    for found in (
        plain("weighted", splines, BY_AGE),
        plain("weighted", f"y ~ a + b + {product}"),
        plain("weighted", f"y ~ {whole}", BY_AGE),
        plain(None, tested),
    ):
        gap = found.contrast({"a": 1, "b": 0.5}, {"a": 0}).iloc[0]
        assert abs(gap.estimate - 1.125) < 2.5 * gap.se < 0.5
        assert found.test("parallel").pvalue < 0.05


@pytest.mark.parametrize(
    ("message", "points"),
    [
        ("A dict is a grid", {"a": np.zeros(1000), "b": np.zeros(1000)}),
        ("and no dose", {"b": [0]}),
        ("finite numbers", {"a": 0, "b": np.nan}),
    ],
)
def test_mistaken_points(message, points):
    with pytest.raises(jaxgps.InputError, match=message):
        smooth("moving_optimum").predict(points)
