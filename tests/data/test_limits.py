"""What is too large is refused before memory is asked for."""

import sys

import pytest
from samples import assert_same, fit, in_a_new_process

import jaxgps

PLAIN = {"method": "weighted", "check": False}
MANY = [f"x{j}" for j in range(30)]
COVARIATES = [
    *(f"{name}(a, df=100000)" for name in ("bs", "cr", "cs", "cc", "ns")),
    *(f"{name}(a, knots=np.linspace(-1, 1, 50000))" for name in ("bs", "cr", "cc", "ns")),
    "bs(a, degree=100000)",
    "center(bs(a, 10**5))",
    "poly(a, 100000)",
    "poly(a, degree=100000, raw=TRUE)",
    "cut(a, 10**10)",
    "hashed(a, levels=100000)",
    "C(c, levels=range(100000))",
    "I(a.astype(str))",
    "C(np.round(a, 9))",
    "bs(gappy.fillna(0), df=100000)",
    "bs(a, df=900):bs(b, df=900)",
    "C(site):poly(a, 40):ns(b, 40)",
    " + ".join(f"bs({name}, df=900)" for name in MANY),
    ":".join(f"C({name} > 0)" for name in MANY),
    f"({' + '.join(MANY)})**8",
    f"({' + '.join(MANY[:10])})^1000000000",
    "*".join(MANY),
]
CURVES = ["bs(t, df=100000)", "poly(t, 900)", "cut(t, 100000)"]
CHILD = """
import resource, time, numpy as np
data = confounded(n=200_000).assign(id=lambda d: d.index // 2, gappy=lambda d: d.a.mask(d.a > 2))
data = data.assign(**dict.fromkeys({many}, data.a))
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
found = []
for options in {calls}:
    start = time.process_time()
    try:
        fit(data, **options)
    except jaxgps.InputError as error:
        found.append((options, str(error), time.process_time() - start))
print(json.dumps(found))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_refused_under_a_cap_on_memory_and_time():
    calls = [{"exposure": f"t ~ {terms}"} for terms in COVARIATES]
    calls += [{"outcome": f"y ~ {terms}"} for terms in CURVES]
    calls += [{"imputations": "id"}, {"dropout": "poly(a, 100000)", "outcome": "gappy ~ t"}]
    found = in_a_new_process(CHILD.format(many=MANY, calls=calls))
    assert len(found) == len(calls)
    for options, message, seconds in found:
        assert "may have 1,000" in message or "hold 1,000" in message or "1 to 50" in message, (
            options
        )
        assert seconds < 5, options


def test_a_power_beyond_the_terms_is_their_whole_product(data):
    found, expected = (
        fit(data, exposure=f"t ~ {terms}", **PLAIN) for terms in ("(a + b + c)**99", "a*b*c")
    )
    assert_same(found, expected)


def test_the_limit_is_exact(data):
    """The widest design passes, and fails only later for want of rows."""
    terms = "C(site % 10) * C(site % 7) * poly(a, {}) + poly(b, {})"  # 70·14 − 1, and 21 more
    with pytest.raises(jaxgps.InputError, match=r"Too few rows.*1,002"):
        fit(data, exposure=f"t ~ {terms.format(13, 21)}")
    with pytest.raises(jaxgps.InputError, match="1,001 columns"):
        fit(data, exposure=f"t ~ {terms.format(13, 22)}")
