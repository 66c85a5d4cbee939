"""A new method and a new family, defined here, work everywhere once they are registered."""

import math
import pickle
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import EXPOSURE, OUTCOME, fit

import jaxgps
from jaxgps import simulation
from jaxgps._cli.main import main
from jaxgps._methods.method import Method
from jaxgps._methods.options import OPTIONS, Option
from jaxgps._methods.registry import METHODS
from jaxgps._outcomes.glm.families import FAMILIES, Family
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

    def facts(self, analysis):
        return {"Covariates": f"the first {self.first}"}


DOUBLING = Family(
    "doubling",
    mean=lambda eta, xp=jnp: 2**eta,
    link=lambda mu, xp=jnp: xp.log2(mu),
    mu_eta=lambda mu: math.log(2) * mu,
    bounds=(0, math.inf),
    measure="Count of",
)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(METHODS, Regression.name, Regression)
    monkeypatch.setitem(OPTIONS, "first", Option("how many covariates", int, int))
    monkeypatch.setitem(FAMILIES, DOUBLING.name, DOUBLING)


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
