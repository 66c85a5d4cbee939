import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from samples import EXPOSURE, OUTCOME, fit, quietly
from scipy import stats

import jaxgps
from jaxgps import plots, simulation
from jaxgps._diagnostics.weights import tail_shape

PAPER = "t ~ " + " + ".join(f"z{j}" for j in range(1, 11))


def test_weighted_diagnostics(data):
    data = data.assign(c=data.site % 3).set_index(data.index + 1000)
    found = fit(data, exposure="t ~ a + C(c)", method="weighted")
    facts, model, w = found.diagnostics(), smf.ols("t ~ a + C(c)", data).fit(), found.weights
    assert_allclose(
        [facts.r2, facts.residual_skewness, facts.residual_kurtosis, facts.effective_sample_size],
        [
            model.rsquared,
            stats.skew(model.resid),
            stats.kurtosis(model.resid),
            w.sum() ** 2 / (w @ w),
        ],
    )
    assert list(facts.balance.index) == ["a", "C(c)[0]", "C(c)[T.1]", "C(c)[T.2]"]
    moments = np.cov(data.c == 0, data.t, aweights=w)
    after = moments[0, 1] / np.sqrt(np.prod(np.diag(moments)))
    assert_allclose(facts.balance.iloc[1], [np.corrcoef(data.c == 0, data.t)[0, 1], after])
    assert facts.largest_weights.index[0] == w.idxmax()
    assert facts.influential.index[0] == (found.influence / found.bse).abs().max(axis=1).idxmax()
    assert "Effective sample size" in str(facts)


def test_stratified_diagnostics(data):
    found = fit(data, strata=5)
    facts, inside = found.diagnostics(), data - data.groupby(found.strata).transform("mean")
    assert_allclose(facts.balance.after, inside[["a", "b", "c"]].corrwith(inside.t))
    assert facts.strata.rows.tolist() == [100] * 5
    assert_allclose(facts.strata["max"], data.t.groupby(found.strata).max())
    with quietly():
        assert fit(data, exposure="t ~ c").diagnostics().balance.after.tolist() == [0]


def test_tail_shape_of_a_pareto_sample():
    weights = stats.pareto(1 / 0.7).rvs(10**6, random_state=0)
    assert tail_shape(np.log(weights)) == pytest.approx(0.7, abs=0.04)


def test_heavy_weights_warn_and_light_ones_do_not():
    fit(simulation.draw(simulation.Scenario(r2=0.1)), exposure=PAPER, method="weighted")
    heavy = simulation.draw(simulation.Scenario(r2=0.6))
    for options in ({}, {"trim": 0.95}):
        with pytest.warns(jaxgps.JaxgpsWarning, match="too uneven.*method='stratified'"):
            found = fit(heavy, exposure=PAPER, method="weighted", **options)
        assert "too uneven" in found.summary()


def test_plots_draw_the_fit_on_the_axes_given(data):
    data = data.rename(columns={"y": "cost_$_$"})
    weighted, stratified = (
        fit(data, "`cost_$_$` ~ t", method=m) for m in ("weighted", "stratified")
    )
    figure, axes = pyplot.subplots(5)
    table = jaxgps.compare(data, "`cost_$_$` ~ t", EXPOSURE, methods=["naive", "weighted"])
    drawn = [
        weighted.plot(ax=axes[0]),
        weighted.plot("balance", ax=axes[1]),
        weighted.plot("weights", ax=axes[2]),
        stratified.plot("overlap", ax=axes[3]),
        plots.forest(table, ax=axes[4]),
    ]
    figure.canvas.draw()
    assert drawn == list(axes) and axes[0].get_xlabel() == "t" and "cost" in axes[0].get_ylabel()
    doses, means = axes[0].lines[0].get_data()
    assert_allclose(means, weighted.predict(doses).estimate)
    assert_allclose(
        np.sort(axes[1].lines[-1].get_xdata()), np.sort(weighted.diagnostics().balance.after)
    )
    assert_allclose(axes[2].lines[0].get_ydata(), weighted.weights)
    assert_allclose(axes[3].lines[0].get_ydata(), data.t.groupby(stratified.strata).median())
    assert_allclose(axes[4].lines[-1].get_xdata(), table.query("term == 't'").estimate)
    pyplot.close(figure)


def test_a_plot_that_the_method_lacks_is_refused(data):
    with pytest.raises(jaxgps.InputError, match="has no weights"):
        fit(data, OUTCOME).plot("weights")
