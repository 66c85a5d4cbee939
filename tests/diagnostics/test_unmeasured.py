"""Hidden confounding, against published values and a confounder that is known."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from samples import confounded, fit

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
