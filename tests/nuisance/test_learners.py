import pickle
from typing import ClassVar

import curve_designs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import fit, quietly
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

import jaxgps

SMOOTH = "y ~ s(t)"


class Spy(LinearRegression):
    """Its last column is the cluster."""

    seen: ClassVar[list] = []

    def fit(self, X, y):
        self.trained_on_ = set(X[:, -1])
        return super().fit(X, y)

    def predict(self, X):
        self.seen.append((self.trained_on_, set(X[:, -1])))
        return super().predict(X)


def test_no_row_is_predicted_by_a_model_that_saw_its_cluster(data):
    learner = Spy()
    fit(data, SMOOTH, "t ~ a + b + site", learners=learner, cluster="site")
    assert len(Spy.seen) > 10 and not hasattr(learner, "coef_")
    assert all(
        not trained & asked and trained | asked == set(range(50)) for trained, asked in Spy.seen
    )


@pytest.mark.parametrize("right", ["outcome", "exposure"])
def test_one_right_learner_is_enough(right):
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, 4000)
    t = 0.4 * z**2 + rng.normal(size=4000)
    data = {"z": z, "t": t, "y": t + z**2 - 4 / 3 + rng.normal(size=4000)}
    learners = dict.fromkeys(["outcome", "exposure"], LinearRegression())
    with pytest.warns(jaxgps.JaxgpsWarning, match="from the built-in surface's"):
        assert fit(data, "y ~ t", "t ~ z", method="flexible", learners=learners).params["t"] > 1.3
    learners[right] = make_pipeline(SplineTransformer(), LinearRegression())
    found = fit(data, "y ~ t", "t ~ z", method="flexible", learners=learners)
    assert abs(found.params["t"] - 1) < 3 * found.bse["t"] < 0.1


def test_boosting_recovers_a_curve_and_is_repeatable():
    data, exposure, _ = curve_designs.study(curve_designs.steps, 0, 2000)
    truth = curve_designs.true_curve(curve_designs.steps)
    learner = HistGradientBoostingRegressor(max_iter=40, max_depth=3, early_stopping=True)
    found, again = (jaxgps.fit(data, SMOOTH, exposure, learners=learner) for _ in range(2))
    curve = found.predict(truth.index)
    assert (abs(curve.estimate - truth) < 3 * curve.se).all() and curve.se.median() < 0.1
    assert found.params.equals(again.params) and learner.random_state is None
    stored = pickle.dumps(found)
    assert b"sklearn" not in stored and "HistGradientBoosting" in pickle.loads(stored).summary()


@pytest.mark.parametrize(
    ("learner", "options"),
    [
        (LogisticRegression(), {"outcome": "event ~ s(t)", "family": "binomial"}),
        (
            make_pipeline(StandardScaler(), PoissonRegressor(alpha=0)),
            {"outcome": "count ~ s(t)", "family": "poisson", "offset": "log(s)"},
        ),
        (LinearRegression(), {"outcome": SMOOTH, "sample_weights": "s", "variance": "bootstrap"}),
    ],
)
def test_families_and_weights_agree_with_the_built_in_models(data, learner, options):
    found = fit(data, learners={"outcome": learner}, **options).predict([2, 3.5])
    expected = fit(data, **options).predict([2, 3.5])
    assert (abs(found.estimate - expected.estimate) < 1.5 * expected.se).all()
    assert_allclose(found.se, expected.se, rtol=0.4)


def test_a_learner_that_cannot_serve_is_refused(data):
    with pytest.raises(jaxgps.InputError, match="KNeighborsRegressor takes no sample_weight"):
        fit(data, SMOOTH, learners=KNeighborsRegressor(), sample_weights="s")
    with pytest.raises(jaxgps.EstimationError, match="needs a regressor"):
        fit(data, SMOOTH, learners=LogisticRegression())


def test_a_regressor_that_predicts_impossible_risks_is_corrected(data):
    def risk(t):
        return special.expit(1.5 * t + data.a - 7.5)

    for seed in range(5):
        events = data.assign(y=np.random.default_rng(seed).binomial(1, risk(data.t)))
        with quietly():
            found = fit(events, SMOOTH, family="binomial", learners=LinearRegression()).predict(
                [2, 3]
            )
        assert_allclose(found.estimate, [risk(2).mean(), risk(3).mean()], atol=0.05)


def test_changing_a_learner_later_changes_no_result(data):
    learner = Ridge(0.1)
    found = fit(data, "y ~ s(t)", learners=learner, check=False)
    before = found.shift(0.1)
    learner.set_params(alpha=1e9)
    assert found.shift(0.1).equals(before) and "alpha=0.1" in found.summary()


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_last_step_of_a_search(data, routing):
    from sklearn import config_context
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import Pipeline

    options = {"sample_weights": "s", "check": False}
    search = GridSearchCV(Pipeline([("ridge", Ridge())]), {"ridge__alpha": [2.0]}, cv=2)
    with config_context(enable_metadata_routing=routing):
        found = fit(data, "y ~ s(t)", learners=search, **options)
    plain = fit(data, "y ~ s(t)", learners=Ridge(2.0), **options)
    np.testing.assert_allclose(found.predict(3), plain.predict(3))


def test_a_cluster_that_is_a_confounder_too_is_adjusted_for(data):
    site = data.index % 25
    effect = np.random.default_rng(3).normal(size=25)[site]
    data = data.assign(site=site, t=data.t + effect, y=data.y + 5 * effect)
    options = {"cluster": "site", "learners": Ridge(1e-6), "check": False}
    found = fit(data, "y ~ s(t)", "t ~ a + b + C(site)", **options).contrast(4, 3)
    assert found.estimate.item() == pytest.approx(2, abs=0.3)
