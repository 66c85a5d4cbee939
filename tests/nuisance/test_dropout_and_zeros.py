"""The two stages that reweight the outcome: dropout, and a two-part density."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from delicatessen import MEstimator
from numpy.testing import assert_allclose
from samples import METHODS, fit, quietly
from scipy import stats
from scipy.special import expit

import jaxgps

JUMP = "y ~ I(t > 0) + t"
TWO_PART = {"density": "two_part", "exposure": "t ~ a + b", "check": False}
DROPOUT = {"dropout": "t + a + later", "exposure": "t ~ a + b", "check": False}


def with_dropout(n=2000, seed=0):
    """The mean slope is 1. Those with a steeper one, or a high later value, leave."""
    r = np.random.default_rng(seed)
    a, b, noise = r.normal(size=(3, n))
    t = 0.3 * b + r.normal(size=n)
    y = t * (1 + 0.7 * a) + b + noise + 0.5 * r.normal(size=n)
    stays = r.random(n) < expit(1 - 0.8 * a - 0.4 * t - 0.5 * noise)
    return pd.DataFrame({"a": a, "b": b, "t": t, "later": noise, "y": np.where(stays, y, np.nan)})


def with_zeros(n=2000, seed=0):
    """Any dose adds 1, and each unit a half. `a` confounds the first part, and `b` the second."""
    r = np.random.default_rng(seed)
    a, b = r.normal(size=(2, n))
    t = (r.random(n) < expit(0.7 * a)) * np.exp(0.15 * b + 0.5 * r.normal(size=n))
    return pd.DataFrame({"a": a, "b": b, "t": t, "y": (t > 0) + t / 2 + a + b + r.normal(size=n)})


def test_dropout_against_a_stack_in_delicatessen():
    data = with_dropout()
    found = fit(data, method="naive", **DROPOUT)
    f = np.column_stack([np.ones(2000), data[["t", "a", "later"]]])
    seen, y = data.y.notna().to_numpy(), data.y.fillna(0).to_numpy()

    def psi(theta):
        chance = expit(f @ theta[:4])
        return np.vstack(
            [(seen - chance) * f.T, seen / chance * (y - f[:, :2] @ theta[4:]) * f[:, :2].T]
        )

    peer = MEstimator(psi, init=[0] * 6)
    peer.estimate(deriv_method="approx")
    with_stage = fit(
        data.assign(one=1),
        method="weighted",
        weights="one",
        leverage_correction=False,
        **DROPOUT | {"exposure": "t"},
    )
    assert_allclose([found.params, with_stage.params], [peer.theta[4:]] * 2, rtol=1e-6)
    assert_allclose(with_stage.bse**2, np.diag(peer.variance)[4:] * 2000 / 1999, rtol=1e-5)
    assert_allclose(found.dropout_weights, seen / expit(f @ peer.theta[:4]), rtol=1e-6)
    assert found.nobs == 2000 and f"{(~seen).sum():,} of the rows lack" in found.summary()


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"naive", "adjusted"}))
def test_dropout_removes_the_bias_of_complete_cases(method):
    data = with_dropout()
    with quietly():
        found, complete = (
            fit(data, method=method, **DROPOUT | {"dropout": v}) for v in (DROPOUT["dropout"], None)
        )
        reopened = pickle.loads(pickle.dumps(found))
        assert_allclose(reopened.predict([0]), found.predict([0]))
    assert abs(found.params["t"] - 1) < 2.5 * found.bse["t"]
    assert abs(complete.params["t"] - 1) > 3 * complete.bse["t"]


@pytest.mark.parametrize("method", ["weighted", "balanced", "doubly_robust", "flexible"])
def test_the_influence_under_dropout_is_the_derivative(method):
    with quietly():
        found = fit(with_dropout(400), method=method, **DROPOUT)
    check = jaxgps.check_influence(found.influence, found)
    assert check.ok and check.refit_error < 1e-6


@pytest.mark.parametrize(
    ("data", "options"),
    [(with_dropout(), DROPOUT), (with_zeros(), TWO_PART | {"outcome": JUMP})],
    ids=["dropout", "two-part"],
)
def test_the_stratified_variance_agrees_with_the_bootstrap(data, options):
    with quietly():
        closed, resampled = (
            fit(data, variance=v, strata=8, **options) for v in (None, "bootstrap")
        )
    assert_allclose(closed.bse, resampled.bse, rtol=0.1)


def test_dropout_that_cannot_be_allowed_for():
    data = with_dropout()
    with pytest.warns(jaxgps.JaxgpsWarning, match="hardly any row with an outcome stands"):
        lost = data.assign(y=data.y.mask(data.b > 1.5))
        fit(lost, method="naive", **DROPOUT | {"dropout": "t + I(b > 1.5)"})
    with pytest.raises(jaxgps.EstimationError, match="tell perfectly"):
        fit(data.assign(later=data.y.isna()), method="naive", **DROPOUT)
    with pytest.raises(jaxgps.InputError, match="outcome 'y' is among the terms of dropout"):
        fit(data, **DROPOUT | {"dropout": "y"})
    with pytest.warns(jaxgps.JaxgpsWarning, match="nothing to do"):
        assert fit(data.dropna(), method="naive", **DROPOUT).dropout_weights is None


def test_two_part_weights_against_statsmodels():
    data = with_zeros()
    found, some = fit(data, JUMP, method="weighted", **TWO_PART), data[data.t > 0]
    chance = smf.logit("I(1.0 * (t > 0)) ~ a + b", data).fit(disp=0).predict()
    share = (data.t > 0).mean()
    weights = pd.Series(np.where(data.t > 0, share / chance, (1 - share) / (1 - chance)))
    for terms, power in (("1", 1), ("a + b", -1)):
        amount = smf.ols(f"np.log(t) ~ {terms}", some).fit()
        weights[some.index] *= stats.norm.pdf(amount.resid, 0, amount.scale**0.5) ** power
    assert_allclose(found.weights, weights, rtol=1e-7)
    check = jaxgps.check_influence(found.influence, found)
    assert check.ok and check.refit_error < 1e-6


@pytest.mark.parametrize("method", ["weighted", "stratified", "doubly_robust", "adjusted"])
def test_two_parts_remove_confounding_of_each(method):
    data = with_zeros()
    data["y"] -= data.b * (method == "adjusted")  # which cannot remove that of the amount
    found = fit(data, JUMP, method=method, **TWO_PART)
    with quietly():
        curve = pickle.loads(pickle.dumps(found)).predict([0, 1, 2])
    assert (abs(curve.estimate - [0, 1.5, 2]) < 3 * curve.se).all()
    parts = found.diagnostics().balance_by_part
    assert parts.before["any dose", "a"] > 0.25 and parts.before["amount", "b"] > 0.2
    assert method == "adjusted" or parts.after.abs().max() < 0.06


def test_a_heap_at_zero_is_pointed_out_and_drawn_apart():
    data = with_zeros()
    with pytest.warns(jaxgps.JaxgpsWarning, match=r"zero in \d+% of the rows.*'two_part'"):
        found = fit(data, JUMP, "t ~ a + b", method="doubly_robust", check=False)
    assert "density='two_part'" in fit(data, exposure="t ~ a + b", check=False).summary()
    with pytest.raises(jaxgps.InputError, match="two_part"):
        fit(data, exposure="t ~ a", density="lognormal")
    with pytest.raises(jaxgps.InputError, match="least value is 1"):
        fit(data.assign(t=data.t + 1), **TWO_PART)
    assert found.support[0] == 0 and found.support[1] > np.quantile(data.t[data.t > 0], 0.95)
    assert found.diagnostics().balance_by_dose.columns[0] == "0"
    line, point = found.plot().lines
    assert line.get_xdata().min() > 0 and point.get_xydata().tolist() == [
        [0, pytest.approx(found.predict(0).estimate.item())]
    ]


def test_a_row_without_an_outcome_needs_no_time_at_risk():
    data = with_dropout().eval("y = abs(y) // 1").eval("years = 1 + y * 0 + abs(b)")
    options = {"method": "naive", "family": "poisson", "offset": "log(years)"} | DROPOUT
    found = [fit(data.fillna({"years": v}), **options) for v in (np.nan, 0, 1)]
    assert {(each.nobs, each.params["t"]) for each in found} == {(2000, found[2].params["t"])}


def test_trimming_counts_only_the_dosed_and_a_few_zeros_are_enough():
    data = with_zeros()
    options = {"method": "doubly_robust"} | TWO_PART
    plain, trimmed = (fit(data, JUMP, trim=level, **options) for level in (None, 0.95))
    capped = ~np.isclose(trimmed.weights, plain.weights)
    assert (
        capped[data.t > 0].mean() == pytest.approx(0.05, abs=0.002)
        and not capped[data.t == 0].any()
    )
    few = fit(data[(data.t > 0) | (data.index < 16)], JUMP, **options)
    assert abs(few.params["t"] - 0.5) < 3 * few.bse["t"]


def test_a_jump_at_zero_is_drawn_apart_even_beside_a_larger_heap(data):
    data = data.assign(t=data.t.abs().mask(data.index % 8 == 0, 0).mask(data.index % 4 == 1, 3))
    ax = fit(data, JUMP, method="naive").plot()
    curve, point = ax.lines
    assert curve.get_xdata().min() > 0 and point.get_label() == "No dose (13% of rows)"
    assert len(fit(data, method="naive").plot().lines) == 1
