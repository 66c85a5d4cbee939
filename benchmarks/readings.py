"""Calibration of the tests of shape, the dose of least risk, shifts and contrasts between groups.

`python readings.py [--only NAME ...] [--datasets N]`
"""

import argparse
import multiprocessing
import warnings
from functools import partial

import numpy as np
import pandas as pd
from reporting import CORES, percent, write
from scipy.special import expit

import jaxgps

SMOOTH, SPLINE = "y ~ s(t)", "y ~ cr(t, df=3)"


def people(seed: int, n: int = 1000) -> pd.DataFrame:
    """Fifty sites, each with its own level, hold both groups."""
    r = np.random.default_rng(seed)
    z, x, u, e = r.normal(size=(4, n))
    site, g = r.integers(0, 50, n), r.integers(0, 2, n)
    columns = {"z": z, "x": x, "g": g, "site": site, "t": 0.4 * z + 0.2 * x + 0.3 * g + u, "e": e}
    return pd.DataFrame(columns | {"level": r.normal(size=50)[site], "chance": r.random(n)})


def _fit(data: pd.DataFrame, y: pd.Series, outcome: str, **options: object) -> jaxgps.Fit:
    return jaxgps.fit(data.assign(y=y), outcome, "t ~ z + x + g", check=False, **options)


def _covers(table: pd.DataFrame, truth: float) -> bool:
    return bool(table["lower"].item() <= truth <= table["upper"].item())


def nulls(seed: int) -> dict[str, bool]:
    d, found = people(seed), {}
    rest = d.z + d.x / 2 + d.e
    for name, outcome, more in (("s(t)", SMOOTH, d.z**2 / 2), ("spline, stratified", SPLINE, 0)):
        flat = _fit(d, rest + more, outcome)
        found[f"flat; {name}"] = flat.test("flat").pvalue < 0.05
        found[f"linear; {name}"] = (
            _fit(d, d.t * (1 + d.x / 4) + rest + more, outcome).test("linear").pvalue < 0.05
        )
        both = _fit(d, d.t**2 / 4 + d.g + rest + more, outcome, by="g")
        found[f"parallel; {name}"] = both.test("parallel").pvalue < 0.05
    risk = _fit(d, d.chance < expit(d.z - 1), SMOOTH, family="binomial")
    return found | {
        f"{name}; s(t), a risk": risk.test(name).pvalue < 0.05 for name in ("flat", "linear")
    }


def _valley(d: pd.DataFrame, t: pd.Series) -> pd.Series:
    """Its average is least at 0.3. The slope depends on a confounder."""
    return np.cosh((t - 0.3) / 1.5) + t * d.z / 2 + d.x / 2


def _risk(d: pd.DataFrame, t: pd.Series) -> pd.Series:
    return expit(t * (0.5 + d.z / 3) + d.x / 2 - 1)


EVERYONE = people(10**6, 2 * 10**6)
SHIFTS = [
    (mean(EVERYONE, moved) - mean(EVERYONE, EVERYONE.t)).mean()
    for mean, moved in (
        (_valley, EVERYONE.t + 0.5),
        (_valley, EVERYONE.t * 0.8),
        (_risk, EVERYONE.t + 0.5),
    )
]


QUARTILES = EVERYONE.t.quantile([0.25, 0.5, 0.75])
CAPPED = [
    [mean(EVERYONE, EVERYONE.t.clip(upper=limit)).mean() for limit in (*QUARTILES, np.inf)]
    for mean in (_valley, _risk)
]
FLOORED = _risk(EVERYONE, EVERYONE.t.clip(lower=QUARTILES[0.5])).mean()


def limits(smooth: jaxgps.Fit, risk: jaxgps.Fit) -> dict[str, bool]:
    changes, shares = (
        smooth.shift(at_most=QUARTILES),
        risk.shift(at_most=QUARTILES, scale="attributable"),
    )
    (*means, mean), (*risks, now), found = *CAPPED, {}
    for j, name in enumerate(["lower quartile", "median", "upper quartile"]):
        found[f"cap at the {name}; s(t)"] = _covers(changes.iloc[[j]], means[j] - mean)
        share = _covers(shares.iloc[[j]], 1 - risks[j] / now)
        found[f"fraction attributable to doses above the {name}; s(t), a risk"] = share
    floored = risk.shift(at_least=QUARTILES[0.5], scale="mean")
    return found | {"mean under a floor at the median; s(t), a risk": _covers(floored, FLOORED)}


def intervals(seed: int) -> dict[str, bool]:
    d = people(seed)
    smooth = _fit(d, _valley(d, d.t) + d.e, SMOOTH)
    risk = _fit(d, d.chance < _risk(d, d.t), SMOOTH, family="binomial")
    sites = _fit(d, d.t * (1 + d.g / 2) + d.z + d.level + d.e, "y ~ t", by="g", cluster="site")
    return {
        "minimum; s(t)": _covers(smooth.minimum(), 0.3),
        "shift by 0.5; s(t)": _covers(smooth.shift(0.5), SHIFTS[0]),
        "shift by a factor of 0.8; s(t)": _covers(smooth.shift(factor=0.8), SHIFTS[1]),
        "shift by 0.5; s(t), a risk": _covers(risk.shift(0.5), SHIFTS[2]),
        **limits(smooth, risk),
        "between groups that share 50 clusters; stratified": _covers(sites.between(1, 0, 1), 0.5),
    }


def _quietly(work: object, seed: int) -> dict[str, bool]:
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    return work(seed)


if __name__ == "__main__":
    studies = {
        "tests": (nulls, "hypothesis", "rejected"),
        "intervals": (intervals, "interval", "coverage"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--datasets", type=int, default=400)
    arguments = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for name in arguments.only:
            work, what, measure = studies[name]
            shares = pd.DataFrame(
                pool.map(partial(_quietly, work), range(arguments.datasets))
            ).mean()
            rows = [[*label.split("; "), percent(share)] for label, share in shares.items()]
            table = pd.DataFrame(rows, columns=[what, "fit", measure])
            write(f"readings-{name}", table, f"{arguments.datasets} data sets of 1,000 rows.")
