"""How often `check_influence` passes a derivation, and how often it calls that conclusive.

Most of these derivations are wrong by little more than the 2% that a conclusive pass allows, which
is the hardest case. Their true errors come from one very large sample.
"""

import argparse
import contextlib
import functools
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from reporting import percent, write
from scipy.special import expit

import jaxgps
from jaxgps._mestimation import solved_stack

SIZES, VERY_LARGE = (200, 2000, 20_000), 1_000_000
MEDIANS_ERROR = 0.03


def treated(rng, n, slope, curvature=0.0):
    x = rng.normal(size=n)
    rows = {"x": np.c_[np.ones(n), x], "a": 1.0 * (rng.random(n) < expit(0.2 + 0.7 * x))}
    return rows | {"y": slope * x + curvature * x**2 + rng.normal(size=n)}


def chance(theta, row):
    return jax.nn.sigmoid(row["x"] @ theta["gamma"])


def propensity(theta, row):
    return {"gamma": row["x"] * (row["a"] - chance(theta, row))}


def weighted_mean(rng, n, slope):
    def mean(theta, row):
        return {"mean": row["a"] / chance(theta, row) * (row["y"] - theta["mean"])}

    rows = treated(rng, n, slope)
    fit = jaxgps.m_estimate([propensity, mean], [{"gamma": np.zeros(2)}, {"mean": 0.0}], rows)
    w = rows["a"] / expit(rows["x"] @ fit.params["gamma"])
    return {"mean": w * (rows["y"] - fit.params["mean"]) / w.mean()}, fit


def aipw(rng, n, curvature):
    def models(theta, row):
        residual = row["y"] - row["x"] @ theta["beta"]
        return propensity(theta, row) | {"beta": row["a"] * row["x"] * residual}

    def mean(theta, row):
        expected = row["x"] @ theta["beta"]
        augmented = expected + row["a"] * (row["y"] - expected) / chance(theta, row)
        return {"mean": augmented - theta["mean"]}

    starts = [{"gamma": np.zeros(2), "beta": np.zeros(2)}, {"mean": 0.0}]
    return mean, jaxgps.m_estimate([models, mean], starts, treated(rng, n, 1, curvature))


def two_stages(rng, n, effect):
    """A regression on a first regression's predictions."""

    def first(theta, row):
        return {"pi": row["z"] * (row["t"] - theta["pi"] * row["z"])}

    def second(theta, row):
        return {"slope": row["z"] * (row["y"] - theta["slope"] * theta["pi"] * row["z"])}

    z, v, e = rng.normal(size=(3, n))
    rows = {"z": z, "t": z + v, "y": effect * z + e}
    fit = jaxgps.m_estimate([first, second], [{"pi": 1.0}, {"slope": 0.0}], rows)
    return {"slope": second(fit.params, rows)["slope"] / (fit.params["pi"] * np.mean(z**2))}, fit


def spread(rng, n):
    def absolute(theta, y):
        return {"mean": y - theta["mean"], "mad": jnp.abs(y - theta["mean"]) - theta["mad"]}

    fit = jaxgps.m_estimate(absolute, {"mean": 0.0, "mad": 1.0}, y := rng.gamma(8, size=n))
    return {"mad": np.abs(y - fit.params["mean"]) - fit.params["mad"]}, fit


def median(rng, n, error):
    fit = jaxgps.m_estimate(lambda m, y: 0.5 - (y <= m), 0.0, y := rng.normal(size=n))
    return (0.5 - (y <= fit.params)) * np.sqrt(2 * np.pi) * (1 + error), fit


CASES = {
    "Weighted mean, propensity taken as known": functools.partial(weighted_mean, slope=0.5),
    "The same, with weak confounding": functools.partial(weighted_mean, slope=0.3),
    "AIPW's efficient one, outcome model wrong": functools.partial(aipw, curvature=0.3),
    "Second regression, first taken as known": functools.partial(two_stages, effect=0.24),
    "Mean absolute deviation, mean taken as known": spread,
    "Median, with a density that is off": functools.partial(median, error=MEDIANS_ERROR),
    "AIPW's efficient one, both models right": functools.partial(aipw, curvature=0),
}


@contextlib.contextmanager
def compiling_once():
    """The package compiles a user's equations anew for each call. Here only the rows change."""
    known, unshared = {}, solved_stack.unshared

    def remembered(function, *how):
        plain = getattr(function, "func", function)
        cells = [cell.cell_contents for cell in getattr(plain, "__closure__", None) or ()]
        numbers = [each for each in cells if isinstance(each, int)]
        key = repr([plain.__qualname__, getattr(function, "keywords", None), numbers])
        return known.setdefault(key, unshared(function, *how))

    with mock.patch.object(solved_stack, "unshared", remembered):
        yield


def rates(case, n, datasets):
    with compiling_once():
        checks = [
            jaxgps.check_influence(*case(np.random.default_rng([n, seed]), n))
            for seed in range(datasets)
        ]
    passed = np.mean([(each.ok, each.ok and each.conclusive) for each in checks], 0)
    return f"{percent(passed[1])} ({percent(passed[0])})"


def true_error(case):
    if getattr(case, "func", None) is median:
        return MEDIANS_ERROR
    table = jaxgps.check_influence(*case(np.random.default_rng(0), VERY_LARGE)).table
    return (table.se_candidate / table.se).item() - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    datasets, rows = parser.parse_args().datasets, []
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    for name, case in CASES.items():
        error = true_error(case)
        rows.append({"derivation": name, "its SE is off by": f"{error:+.1%}"})
        rows[-1] |= {f"n = {n:,}": rates(case, n, datasets) for n in SIZES}
        print(rows[-1], flush=True)
    note = f"Conclusive passes, and in brackets all passes, in {datasets} data sets a cell."
    write("cross-check", pd.DataFrame(rows), note)


if __name__ == "__main__":
    main()
