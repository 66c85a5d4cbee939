"""A survey's replicate weights, against R's `svrepdesign` and against refitting by hand."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import REPLICATES, fit, with_replicates

import jaxgps

R = json.loads((Path(__file__).parents[1] / "reference" / "r_replicates.json").read_text())
DATA, FAY = with_replicates(), 1 / (20 * 0.7**2)
DESIGN = {"sample_weights": "s", "replicate_weights": REPLICATES, "replicate_scale": FAY}
DESIGN |= {"check": False}
CASES = {
    "line": {},
    "risk": {"outcome": "event ~ t", "family": "binomial"},
    "domain": {"subset": "a > 0"},
    "scales": {"replicate_scale": np.arange(1, 21) / 100},
    "weighted": {"method": "weighted"},
}


@pytest.mark.parametrize("case", CASES)
def test_against_r(case):
    found = fit(DATA, **DESIGN | {"method": "naive"} | CASES[case])
    assert_allclose([found.params, found.bse], [R[case]["params"], R[case]["bse"]], rtol=1e-7)
    assert (found.variance, found.df) == ("replicate", R[case]["df"])


@pytest.mark.parametrize(
    ("outcome", "options", "when"),
    [
        ("y ~ t", {"method": "balanced"}, {}),
        ("y ~ t", {"method": "stratified", "strata": 4}, {}),
        ("Surv(time, died) ~ t", {"method": "weighted"}, {"times": 3}),
    ],
)
def test_a_contrasts_variance_is_that_of_its_refits(outcome, options, when):
    def gap(**design):
        return fit(DATA, outcome, **options, **design).contrast(4, 2, **when).iloc[0]

    whole = gap(**DESIGN)
    each = np.array([gap(sample_weights=name, check=False).estimate for name in REPLICATES])
    assert whole.se == pytest.approx(np.sqrt(FAY * ((each - whole.estimate) ** 2).sum()), 1e-6)


def test_the_jackknife_of_a_smooth_curve_is_near_its_linearized_variance():
    left_out = DATA.site.to_numpy()[:, None] == np.arange(50)
    jackknife = {"replicate_weights": DATA[["s"]].to_numpy() * ~left_out * 50 / 49}
    found = fit(DATA, "y ~ s(t)", **DESIGN | jackknife | {"replicate_scale": 49 / 50})
    clustered = fit(DATA, "y ~ s(t)", sample_weights="s", cluster="site")
    assert found.df == clustered.df == 49
    for read in (lambda v: v.predict([2, 3, 4]), lambda v: v.shift(at_most=4)):
        assert_allclose(read(found).se, read(clustered).se, rtol=0.15)
    assert "replicate" in found.summary()


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        (r"4/R for successive differences, where R is 20", {"replicate_scale": None}),
        ("one for each of the 20 columns", {"replicate_scale": [1, 2]}),
        ("two or more different columns", {"replicate_weights": "w0"}),
        ("two or more different columns", {"replicate_weights": ["w0", "w0"]}),
        ("whole design, cluster too", {"cluster": "site"}),
        ("a bootstrap does not", {"variance": "bootstrap"}),
        ("multiply them by it first", {"sample_weights": DATA.s * 1000}),
        ("negative", {"replicate_weights": -DATA[REPLICATES]}),
        ("applies to replicate_weights", {"replicate_weights": None}),
    ],
)
def test_mistakes(message, changes):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(DATA, **DESIGN | changes)
