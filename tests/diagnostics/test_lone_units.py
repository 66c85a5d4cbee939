"""A level of the dose that a few clusters or rows hold alone has no trustworthy interval."""

import numpy as np
import pytest
from samples import confounded, fit

import jaxgps

PLAIN = {"method": "naive", "variance": "sandwich"}


def by_site(unexposed):
    data = confounded()
    return data.assign(t=np.where(data.site < unexposed, 0, 1 + data.site % 23 / 10))


@pytest.mark.parametrize(
    ("terms", "unexposed", "who"),
    [
        ("I(t > 0) + t", 1, "One cluster alone sets"),
        ("I(t < 0.5) + I(t > 2)", 3, "Only 3 clusters set"),
        ("I(t > 0) + s(t)", 1, "One cluster alone sets"),
    ],
)
def test_they_are_warned_of_and_the_cure_works(terms, unexposed, who):
    data, options = by_site(unexposed), {} if "s(" in terms else PLAIN
    with pytest.raises(jaxgps.JaxgpsWarning, match=f"{who} the curve at t = 0,.*subset="):
        fit(data, f"y ~ {terms}", cluster="site", check=False, **options)
    assert fit(data, "y ~ t", cluster="site", subset="t > 0", **PLAIN).df == 49 - unexposed


def test_one_row_is_warned_of_unless_the_variance_is_the_models(data):
    data.loc[7, "t"] = -1
    with pytest.raises(jaxgps.JaxgpsWarning, match="One row alone sets the curve at t = -1,"):
        fit(data, "y ~ I(t > -1) + t", **PLAIN)
    assert fit(data, "y ~ I(t > -1) + t", method="naive").bse.iloc[1] > 1


def test_enough_clusters_at_a_level_are_not():
    assert fit(by_site(8), "y ~ I(t > 0) + t", cluster="site", **PLAIN).df == 49
