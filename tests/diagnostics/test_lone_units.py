"""A level of the dose that a few clusters or rows hold alone has no trustworthy interval."""

import numpy as np
import pytest
from samples import confounded, fit

import jaxgps

PLAIN = {"method": "naive", "variance": "sandwich"}


def by_site(unexposed):
    data = confounded()
    return data.assign(t=np.where(data.site < unexposed, 0, 1 + data.site % 23 / 10))


@pytest.mark.parametrize("terms", ["I(t > 0) + t", "I(t > 0) + s(t)"])
@pytest.mark.parametrize(
    ("unexposed", "who"), [(1, "One cluster alone sets"), (2, "Only 2 clusters set")]
)
def test_one_or_two_are_refused_and_the_cure_works(terms, unexposed, who):
    data, options = by_site(unexposed), {} if "s(" in terms else PLAIN
    with pytest.raises(
        jaxgps.InputError, match=f"{who} the curve at t = 0,.*allow='lone_clusters'"
    ):
        fit(data, f"y ~ {terms}", cluster="site", **options)
    assert fit(data, "y ~ t", cluster="site", subset="t > 0", **PLAIN).df == 49 - unexposed


def test_once_allowed_they_are_warned_of():
    with pytest.warns(jaxgps.JaxgpsWarning, match="One cluster alone sets"):
        fit(by_site(1), "y ~ I(t > 0) + t", cluster="site", allow="lone_clusters", **PLAIN)


def test_three_are_warned_of():
    with pytest.warns(jaxgps.JaxgpsWarning, match="Only 3 clusters set the curve at t = 0,"):
        fit(by_site(3), "y ~ I(t < 0.5) + I(t > 2)", cluster="site", **PLAIN)


def test_neither_a_stray_row_nor_a_small_study_hides_a_lone_cluster():
    stray = by_site(2)
    stray.loc[stray.site.eq(30).idxmax(), "t"] = 0
    for data in (stray, by_site(1).query("site < 6")):
        with pytest.raises(jaxgps.InputError, match="lone_clusters"):
            fit(data, "y ~ I(t > 0) + t", cluster="site", **PLAIN)


@pytest.mark.usefixtures("no_cautions")
def test_the_far_end_of_the_doses_is_not_refused(data):
    counts = data.assign(t=np.r_[7, np.arange(499) % 5])
    assert fit(counts, "y ~ s(t)", cluster="site", check=False).nobs == 500
    skewed = data.assign(t=np.where(data.site == 0, 12, data.site / 10))
    assert fit(skewed, "y ~ cr(t, df=4)", cluster="site", **PLAIN).nobs == 500


def test_one_row_is_warned_of_unless_the_variance_is_the_models(data):
    data.loc[7, "t"] = -1
    with pytest.raises(jaxgps.JaxgpsWarning, match="One row alone sets the curve at t = -1,"):
        fit(data, "y ~ I(t > -1) + t", **PLAIN)
    assert fit(data, "y ~ I(t > -1) + t", method="naive").bse.iloc[1] > 1


def test_enough_clusters_at_a_level_are_not():
    assert fit(by_site(8), "y ~ I(t > 0) + t", cluster="site", **PLAIN).df == 49
