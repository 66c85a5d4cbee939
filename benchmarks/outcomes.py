"""Calibration for times to an event, categories, costs, and risk ratios and differences.

`python outcomes.py [--only NAME ...] [--methods ...] [--datasets N]`. `--large` times Cox's model.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from reporting import CORES, machine, percent, write
from scipy.special import expit, softmax

import jaxgps

DOSES = (1.0, -1.0)


class Design(NamedTuple):
    """`risk` is what the covariates add. `mean` is the quantity that is scored."""

    draw: Callable[..., dict[str, Any]]
    mean: Callable[..., np.ndarray]
    outcome: str
    methods: tuple[str, ...]
    options: dict[str, Any]
    reading: dict[str, Any]


def censored(times: np.ndarray, ends: np.ndarray) -> dict[str, Any]:
    return {"time": np.ceil(50 * np.minimum(times, ends)) / 50, "y": times <= ends}


def proportional(r: np.random.Generator, t: np.ndarray, risk: np.ndarray) -> dict[str, Any]:
    times = (r.exponential(size=len(t)) / 0.3 / np.exp(0.3 * t + risk)) ** (1 / 1.5)
    return censored(times, np.ceil(50 * r.uniform(0.5, 2, len(t))) / 50)


def crossing(r: np.random.Generator, t: np.ndarray, risk: np.ndarray) -> dict[str, Any]:
    """The dose changes the hazard's shape, and those at high risk are censored sooner."""
    times = 2 * (r.exponential(size=len(t)) / np.exp(risk)) ** np.exp(0.5 * np.tanh(t))
    return censored(times, np.ceil(50 * r.exponential(2 / np.exp(risk + 0.2 * t))) / 50)


def _hazards(t: np.ndarray, risk: np.ndarray) -> np.ndarray:
    """The dose raises both, the first by so much that it lowers the risk of the second."""
    return np.exp([-0.7 + 0.9 * np.maximum(t, 0) + risk / 2, -0.9 + 0.1 * t + risk])


def competing(r: np.random.Generator, t: np.ndarray, risk: np.ndarray) -> dict[str, Any]:
    times = np.vstack([r.exponential(3 / np.exp(risk)), r.exponential(1 / _hazards(t, risk))])
    return {"time": times.min(0), "y": times.argmin(0)}


def _incidence(t: np.ndarray, risk: np.ndarray) -> np.ndarray:
    hazards = _hazards(t, risk)
    return -np.expm1(-hazards.sum(0)) * hazards[1] / hazards.sum(0)


def _unordered(t: np.ndarray, risk: np.ndarray) -> np.ndarray:
    return np.outer(0.4 * t + risk, [0, -0.5, 1]) + np.outer(t, [0, 0.3, 0])


def _bounded(risk: np.ndarray) -> np.ndarray:
    return 0.1 + 0.3 * expit(3 * risk)


USUAL = ("naive", "stratified", "weighted", "flexible")
BY_ONE = {"times": 1}
DESIGNS = {
    "survival": Design(
        proportional,
        lambda t, risk: 1 - np.exp(-0.3 * np.exp(0.3 * t + risk)),
        "Surv(time, y)",
        USUAL,
        {},
        BY_ONE,
    ),
    "crossing hazards": Design(
        crossing,
        lambda t, risk: 1 - np.exp(-np.exp(risk) * 0.5 ** np.exp(-0.5 * np.tanh(t))),
        "Surv(time, y)",
        ("naive", "flexible"),
        {},
        BY_ONE,
    ),
    "competing risks": Design(
        competing, _incidence, "Surv(time, y)", ("naive", "flexible"), {"censored": 0}, BY_ONE
    ),
    "ordinal": Design(
        lambda r, t, risk: {
            "y": np.digitize(0.5 * t + risk + r.logistic(size=len(t)), [-1.5, 0, 1])
        },
        lambda t, risk: expit(0.5 * t + risk - 1),
        "y",
        USUAL,
        {"family": "ordinal"},
        {},
    ),
    "multinomial": Design(
        lambda r, t, risk: {"y": (_unordered(t, risk) + r.gumbel(size=(len(t), 3))).argmax(1)},
        lambda t, risk: softmax(_unordered(t, risk), 1)[:, -1],
        "y",
        USUAL,
        {"family": "multinomial"},
        {},
    ),
    "costs": Design(
        lambda r, t, risk: {"y": (r.random(len(t)) < 0.8) * r.gamma(1, np.exp(0.3 * t + risk))},
        lambda t, risk: 0.8 * np.exp(0.3 * t + risk),
        "y",
        USUAL,
        {"family": "gamma"},
        {},
    ),
    "risk ratio": Design(
        lambda r, t, risk: {"y": r.random(len(t)) < _bounded(risk) * np.exp(0.2 * t)},
        lambda t, risk: _bounded(risk) * np.exp(0.2 * t),
        "y",
        USUAL[:2],
        {"family": "binomial", "link": "log"},
        {},
    ),
    "risk difference": Design(
        lambda r, t, risk: {"y": r.random(len(t)) < _bounded(risk) + 0.2 + 0.05 * t},
        lambda t, risk: _bounded(risk) + 0.2 + 0.05 * t,
        "y",
        USUAL[:2],
        {"family": "binomial", "link": "identity"},
        {},
    ),
}


def dataset(design: Design, seed: int, n: int = 1500) -> pd.DataFrame:
    r = np.random.default_rng(seed)
    z, x, noise = r.normal(size=(3, n))
    t = 0.3 * z + 0.2 * x + noise
    return pd.DataFrame({"z": z, "x": x, "t": t} | design.draw(r, t, 0.5 * z + 0.3 * x))


def truths(design: Design) -> np.ndarray:
    """At the first dose, and the difference between the two."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    risk = np.hypot(0.5, 0.3) * nodes
    high, low = (weights @ design.mean(0 * risk + dose, risk) / weights.sum() for dose in DOSES)
    return np.array([high, high - low])


def _fit(name: str, method: str, seed: int) -> np.ndarray:
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    design = DESIGNS[name]
    formula = f"{design.outcome} ~ {'s(t)' if method == 'flexible' else 't'}"
    fit = jaxgps.fit(
        dataset(design, seed), formula, "t ~ z + x", method=method, check=False, **design.options
    )
    tables = fit.predict(DOSES[0], **design.reading), fit.contrast(*DOSES, **design.reading)
    return np.array([table.iloc[-1] for table in tables])


def calibrate(names: list[str], methods: list[str] | None, datasets: int) -> None:
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for name in names:
            rows, truth = [], truths(DESIGNS[name])
            for method in methods or DESIGNS[name].methods:
                count = datasets // 10 if method == "naive" else datasets
                estimate, se, lower, upper = np.moveaxis(
                    pool.map(partial(_fit, name, method), range(count)), -1, 0
                )
                covered = ((lower <= truth) & (truth <= upper)).mean(0)
                rows.append(
                    {
                        "outcome": name,
                        "method": method,
                        "data sets": count,
                        "truth": f"{truth[1]:.3f}",
                        "bias": f"{estimate[:, 1].mean() - truth[1]:.3f}",
                        "ratio": f"{se[:, 1].mean() / estimate[:, 1].std():.2f}",
                        "coverage": percent(covered[1]),
                        "at one dose": percent(covered[0]),
                    }
                )
            write(f"outcomes-{name.replace(' ', '-')}", pd.DataFrame(rows))


def large() -> None:
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    data, rows = dataset(DESIGNS["survival"], 0, 10**6), []
    data["time"] -= np.random.default_rng(1).uniform(0, 0.02, len(data))  # all distinct
    for method in ("weighted", "stratified"):
        start = time.perf_counter()
        fit = jaxgps.fit(data, "Surv(time, y) ~ t", "t ~ z + x", method=method)
        fitted = time.perf_counter()
        fit.predict(DOSES, times=1)
        seconds = {"fit": fitted - start, "risks at a time": time.perf_counter() - fitted}
        rows.append({"method": method} | {k: f"{v:.0f} s" for k, v in seconds.items()})
    write("outcomes-large", pd.DataFrame(rows), f"{machine()}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", help="in place of each design's own")
    parser.add_argument("--datasets", type=int, default=400)
    parser.add_argument("--large", action="store_true")
    arguments = parser.parse_args()
    large() if arguments.large else calibrate(arguments.only, arguments.methods, arguments.datasets)
