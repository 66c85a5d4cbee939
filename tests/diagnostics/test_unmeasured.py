"""Hidden confounding, against published values and a confounder that is known."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from samples import confounded, fit, quietly, with_outcomes

import jaxgps
from jaxgps._results.unmeasured import e_value, robustness


def test_published_values():
    # Cinelli and Hazlett's Darfur example: t = 4.18 on 783 degrees of freedom.
    assert robustness(4.18 / 783**0.5) == pytest.approx(0.139, abs=5e-4)
    # VanderWeele and Ding's example of breastfeeding: a risk ratio of 3.9, from 1.8.
    assert (e_value(3.9), e_value(1 / 1.8)) == (pytest.approx(7.26, abs=5e-3), pytest.approx(3))


def partial_r2(model, term):
    return model.tvalues[term] ** 2 / (model.tvalues[term] ** 2 + model.df_resid)


def test_the_bound_at_a_hidden_confounders_strength_is_the_full_regression():
    data = confounded(n=2000)
    full = smf.ols("y ~ t + a + b + c", data).fit()
    strength = partial_r2(smf.ols("t ~ a + b + c", data).fit(), "a"), partial_r2(full, "a")
    found = fit(data, exposure="t ~ b + c").unmeasured(3.5, 2.5)
    short = smf.ols("y ~ t + b + c", data).fit()
    assert found.bias_scale == pytest.approx(short.bse["t"] * short.df_resid**0.5)
    low, high = found.bounds(r2_exposure=strength[0], r2_outcome=strength[1])
    assert (high - low) / 2 == pytest.approx(short.params["t"] - full.params["t"])
    assert abs(low - 2) < 0.06 < 0.15 < found.estimate - 2
    assert found.bounds(*[found.robustness_value] * 2)[0] == pytest.approx(0, abs=1e-12)
    edge = found.bounds(*[found.robustness_value_interval] * 2, interval=True)[0]
    assert edge == pytest.approx(0, abs=1e-12)
    alone = partial_r2(smf.ols("t ~ b + c", data).fit(), "b")
    assert found.benchmarks.loc["b", "r2_exposure"] == pytest.approx(alone / (1 - alone))
    assert "As strong as b" in found.plot().get_legend_handles_labels()[1]
    with pytest.raises(jaxgps.InputError, match="share of variance"):
        found.bounds(30, 0.1)

    smooth = fit(data, "y ~ s(t)", "t ~ b + c").unmeasured(3.5, 2.5)
    assert abs(smooth.bounds(*strength)[0] - 2) < 0.1


def test_a_risks_e_value_is_that_of_its_ratio(data):
    found = fit(data, "event ~ t", family="binomial", check=False)
    ratio, _, lower, _ = found.contrast(4, 2, scale="ratio").iloc[0]
    hidden = found.unmeasured(4, 2)
    np.testing.assert_allclose(
        [hidden.e_value, hidden.e_value_interval], [e_value(ratio), e_value(lower)]
    )
    on_ratio = found.unmeasured(4, 2, scale="ratio")
    assert on_ratio.bounds(*[on_ratio.robustness_value] * 2)[0] == pytest.approx(1)
    assert on_ratio.robustness_value == pytest.approx(hidden.robustness_value, rel=0.15)


def test_the_bound_reaches_the_truth_when_the_outcomes_spread_varies():
    data, rng = confounded(n=2000), np.random.default_rng(2)
    hidden, spread = rng.normal(size=2000), np.where(data.b > 6.5, 4, 0.5)
    data = data.assign(t=data.t + hidden, y=data.a + hidden + spread * rng.normal(size=2000))
    found = fit(data, "y ~ s(t)").unmeasured(3.5, 2.5)
    assert found.estimate > 0.4
    assert found.bounds(1 / 2, 0.5 / (0.5 + np.mean(spread**2)))[0] == pytest.approx(0, abs=0.12)


@pytest.mark.parametrize("outcome", ["y ~ s(t)", "Surv(time, died) ~ t"])
def test_dropout_at_random_leaves_the_bound_as_it_is(outcome):
    data, options = with_outcomes(n=2000), {"check": False}
    data.loc[data.index % 5 > 1, ["y", "time"]] = np.nan
    options |= {"method": "weighted"} if "Surv" in outcome else {}
    with quietly():
        scales = [
            fit(data, outcome, **options, **more).unmeasured(3.5, 2.5).bias_scale
            for more in ({}, {"dropout": "a"})
        ]
    assert scales[1] == pytest.approx(scales[0], rel=0.1)


def test_an_event_is_rare_or_not_in_the_population():
    data = with_outcomes()
    found = fit(data, "Surv(time, died) ~ t", method="naive", sample_weights=40 - 39 * data.died)
    with quietly():
        hidden = found.unmeasured(4, 2)
    assert hidden.e_value == pytest.approx(e_value(found.contrast(4, 2).estimate.item()))
