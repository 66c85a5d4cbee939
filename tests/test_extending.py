"""A method, a family and an outcome, defined here, work everywhere once they are registered."""

import math
import pickle
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import EXPOSURE, OUTCOME, fit, quietly, with_outcomes

import jaxgps
from jaxgps import simulation
from jaxgps._cli.main import main
from jaxgps._data.design import one_column
from jaxgps._methods.method import Method
from jaxgps._methods.options import OPTIONS, Option
from jaxgps._methods.registry import METHODS
from jaxgps._numerics.links import LOG
from jaxgps._outcomes.glm.families import FAMILIES, Family
from jaxgps._outcomes.likelihood import LikelihoodModel
from jaxgps._outcomes.outcome import Outcome
from jaxgps._outcomes.registry import OUTCOMES
from jaxgps._stack.estimator import Estimator, Solution


@dataclass(frozen=True, kw_only=True)
class RegressionEstimator(Estimator):
    """The outcome on the curve's basis and the first few covariates, which are centred."""

    first: int

    def _with_covariates(self, row):
        return row._replace(x=jnp.concatenate([row.x, row.z[..., 1 : self.first + 1]], -1))

    def solve(self, sample, c):
        rows, k = self._with_covariates(sample.rows), sample.rows.x.shape[1]
        both, status = self.model.regress(rows, c)
        return Solution({"beta": both[:k], "others": both[k:]}, status)

    def equations(self, sample, c, theta):
        def psi(at, row):
            both = jnp.concatenate([at["beta"], at["others"]])
            values = self.model.equations(both, self._with_covariates(row))
            return {"beta": values[: len(row.x)], "others": values[len(row.x) :]}

        return psi


@dataclass(frozen=True)
class Regression(Method):
    name = "regression"
    variances = ("linearized", "bootstrap")

    first: int = 100

    def kernel(self, size):
        return RegressionEstimator(first=self.first)

    def describe(self, analysis):
        return super().describe(analysis)._replace(facts={"Covariates": f"the first {self.first}"})


DOUBLING = Family(
    "doubling",
    mean=lambda eta, xp=jnp: 2**eta,
    link=lambda mu, xp=jnp: xp.log2(mu),
    mu_eta=lambda mu: math.log(2) * mu,
    bounds=(0, math.inf),
    measure="Count of",
)


@dataclass(frozen=True)
class HurdleModel(LikelihoodModel):
    """A logit for having any cost, and a gamma model of its logged mean among those who have."""

    name, scale, predictors = "hurdle", LOG, 2

    def response(self, predictors, xp=jnp):
        return xp.exp(predictors[..., 1]) / (1 + xp.exp(-predictors[..., 0]))

    def intercepts(self, y, w):
        return jnp.array([0, jnp.log(w @ y / w.sum())])

    def loss(self, predictors, y):
        odds, size = predictors
        return jnp.logaddexp(0, odds) + (y > 0) * (size - odds) + y * jnp.exp(-size)


@dataclass(frozen=True)
class Hurdle(Outcome):
    def read(self, side, columns):
        return replace(self, name=side.text), one_column(side, columns)

    def dichotomized(self, study):
        return 1.0 * (study.observed > np.median(study.observed))

    def labels(self, terms):
        return [f"{part}: {term}" for part in ("any", "size") for term in terms]


HURDLE = {"outcome": "cost ~ t", "family": "hurdle"}


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(METHODS, Regression.name, Regression)
    monkeypatch.setitem(OPTIONS, "first", Option("how many covariates", int, int))
    monkeypatch.setitem(FAMILIES, DOUBLING.name, DOUBLING)
    monkeypatch.setitem(OUTCOMES, "hurdle", Hurdle(HurdleModel()))


def test_fit_predict_summary_and_pickle(data):
    found = fit(data, method="regression")
    expected = smf.ols("y ~ t + a + b + c", data).fit(cov_type="HC0")
    assert_allclose(found.params["t"], expected.params["t"])
    assert_allclose(found.bse["t"], expected.bse["t"] * (500 / 499) ** 0.5)
    assert_allclose(found.predict(2).estimate, expected.predict(data.assign(t=2)).mean())
    assert "the first 100" in pickle.loads(pickle.dumps(found)).summary()
    assert_allclose(fit(data, method="regression", variance="bootstrap").bse, found.bse, rtol=0.1)


def test_its_option_reaches_compare_and_the_command_line(data, tmp_path, capsys):
    expected = smf.ols("y ~ t + a + b", data).fit().params["t"]
    table = jaxgps.compare(data, OUTCOME, EXPOSURE, methods=["naive", "regression"], first=2)
    assert_allclose(table.estimate.iloc[-1], expected)
    data.to_csv(tmp_path / "data.csv")
    model = ["--outcome", OUTCOME, "--exposure", EXPOSURE, "--method", "regression"]
    assert main(["fit", str(tmp_path / "data.csv"), *model, "--first", "2", "--format", "csv"]) == 0
    assert_allclose(float(capsys.readouterr().out.splitlines()[-1].split(",")[1]), expected)
    with pytest.raises(jaxgps.InputError, match=r"first does not apply.*'regression'"):
        fit(data, first=2)
    with pytest.raises(TypeError, match=r"no option 'frist'\. Did you mean 'first'"):
        fit(data, frist=2)


@pytest.mark.parametrize("method", ["regression", "weighted", "stratified"])
def test_the_family_combines_with_any_method(data, method):
    found, poisson = (
        fit(data, "count ~ t", method=method, family=f, check=False)
        for f in ("doubling", "poisson")
    )
    if method == "stratified":  # its automatic strata follow the family's `information`
        found = fit(data, "count ~ t", family="doubling", strata=poisson.strata.max().item())
    assert_allclose(found.to_frame().iloc[:, :4] * np.log(2), poisson.to_frame().iloc[:, :4], 1e-6)
    assert_allclose(found.predict([2, 3]), poisson.predict([2, 3]), rtol=1e-6)
    assert "(doubling)" in found.summary() and found.plot().get_ylabel() == "Count of count"


def test_simulation():
    scenario = simulation.Scenario(n=200, alpha=(1, -1), covariances=(0.5, 0.2))
    methods = ["regression", "regression/bootstrap"]
    table = simulation.run(scenario, methods, datasets=128, reference_datasets=0, first=2)
    slopes = table.query("term == 't'")
    assert (slopes.bias.abs() < 3 * slopes.bias_mcse).all()
    assert_allclose(slopes.variability_ratio, 1, atol=0.15)


def test_the_outcome_matches_its_two_regressions():
    data = with_outcomes()
    found = fit(data, method="weighted", variance="sandwich", **HURDLE)
    data = data.assign(w=found.weights, any=1.0 * (data.cost > 0))
    spent, gamma = data.query("cost > 0"), sm.families.Gamma(sm.families.links.Log())
    parts = [
        smf.glm("any ~ t", data, family=sm.families.Binomial(), var_weights=data.w).fit(tol=1e-12),
        smf.glm("cost ~ t", spent, family=gamma, var_weights=spent.w).fit(tol=1e-12),
    ]
    assert_allclose(found.params, np.concatenate([part.params for part in parts]), rtol=1e-5)
    means = np.prod([part.predict(data.head(2).assign(t=[2, 4])) for part in parts], axis=0)
    assert_allclose(found.predict([2, 4]).estimate, means, rtol=1e-5)
    assert_allclose(found.contrast(4, 2, scale="ratio").estimate, means[1] / means[0], rtol=1e-5)


@pytest.mark.parametrize("method", ["weighted", "stratified"])
def test_the_outcome_has_every_reading(method, tmp_path):
    data = with_outcomes()
    found = fit(data, method=method, cluster="site", **HURDLE)
    resampled = fit(data, method=method, cluster="site", variance="bootstrap", **HURDLE)
    curve = found.predict([2, 4])
    assert_allclose(resampled.predict([2, 4]).se, curve.se, rtol=0.2)
    assert found.test("flat").df == 2 and found.slope(3).lower.item() > 0
    assert found.unmeasured(4, 2).e_value > 1 and found.plot().get_ylabel() == "Mean cost"
    assert "size: t" in found.report(tmp_path / "page.html").read_text(encoding="utf-8")
    for copy in (pickle.loads(pickle.dumps(found)), jaxgps.load(found.save(tmp_path / "fit"))):
        assert_allclose(copy.predict([2, 4]), curve, rtol=1e-7)


def test_the_outcome_takes_subgroups_imputations_and_dropout():
    data = with_outcomes()
    data = data.assign(cost=data.cost.mask(data.index % 7 == 0))
    options = {"method": "weighted", "dropout": "a"} | HURDLE
    with quietly():
        found = fit([data, data], by="c", **options)
        apart = [fit(data[data.c == c], **options).predict(3).estimate.item() for c in (1, 0)]
    assert_allclose(found.between(1, 0, 3).estimate, apart[0] - apart[1])


@pytest.mark.parametrize("method", ["adjusted", "doubly_robust", "flexible"])
def test_methods_that_need_more_of_the_outcome_refuse_it(method):
    with pytest.raises(jaxgps.InputError, match=r"no form for this outcome \(hurdle\)\. Use"):
        fit(with_outcomes(), method=method, **HURDLE)
