"""Calibration with few clusters, surveys, imputations, dropout and doses of zero.

`python studies.py [--only NAME ...] [--datasets N]`
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from reporting import CORES, percent, write
from scipy.special import expit

import jaxgps

Generator = np.random.Generator
METHODS = ("stratified", "weighted", "balanced", "doubly_robust", "flexible")


def clustered(count: int, size: int, r: Generator) -> pd.DataFrame:
    """A confounder at the level of the cluster."""
    c, n = np.repeat(np.arange(count), size), count * size
    z, of_t, of_y = r.normal(size=(3, count))[:, c]
    t = 0.4 * z + 0.5 * of_t + 0.87 * r.normal(size=n)
    return pd.DataFrame({"c": c, "z": z, "t": t, "y": t + z / 2 + of_y + r.normal(size=n)})


def uneven(r: Generator) -> pd.DataFrame:
    """Twenty clusters of unequal size, each with its own slope, and confounders at both levels."""
    c = np.repeat(np.arange(20), r.integers(10, 90, 20))
    (z, of_t, of_y, slope), (x, e, f) = r.normal(size=(4, 20))[:, c], r.normal(size=(3, len(c)))
    t = 0.3 * z + 0.3 * x + 0.4 * of_t + e
    y = t * (1 + 0.2 * slope) + z / 2 + x / 2 + 0.7 * of_y + f
    return pd.DataFrame({"c": c, "z": z, "x": x, "t": t, "y": y})


def survey(r: Generator) -> pd.DataFrame:
    """25 strata of two clusters. The slope depends on a group that is oversampled."""
    c, n = np.repeat(np.arange(50), 40), 2000
    of_t, of_y = 0.4 * r.normal(size=(2, 50))[:, c]
    z, x, oversampled = *r.normal(size=(2, n)), r.random(n) < 0.5
    t = 0.3 * z + 0.2 * x + of_t + r.normal(size=n)
    y = t * (0.75 + oversampled) + z / 2 + x / 2 + of_y + c // 2 % 5 / 2 + r.normal(size=n)
    design = {"h": c // 2, "c": c % 2, "w": 3 - 2 * oversampled, "inside": r.random(n) < 0.6}
    return pd.DataFrame({"z": z, "x": x, "t": t, "y": y} | design)


def imputations(r: Generator) -> list[pd.DataFrame]:
    """A confounder that is missing by the outcome, drawn five times from its posterior."""
    n = 1000
    z, x = r.normal(size=(2, n))
    t = 0.3 * z + 0.2 * x + r.normal(size=n)
    data = pd.DataFrame({"z": z, "x": x, "t": t, "y": t + z + x / 2 + r.normal(size=n)})
    gaps = r.random(n) < expit(0.6 * data["y"].to_numpy() - 0.8)
    others = np.column_stack([np.ones(n), data[["x", "t", "y"]]])
    best, (squares,) = np.linalg.lstsq(others[~gaps], z[~gaps])[:2]
    shape, frames = np.linalg.inv(others[~gaps].T @ others[~gaps]), []
    for _ in range(5):
        variance = squares / r.chisquare((~gaps).sum() - 4)
        drawn = r.normal(others @ r.multivariate_normal(best, variance * shape), variance**0.5)
        frames.append(data.assign(z=np.where(gaps, drawn, z)))
    return frames


def dropout(r: Generator) -> pd.DataFrame:
    """A third of the outcomes are missing, above all where the slope is steep."""
    n = 2000
    z, x = r.normal(size=(2, n))
    t = 0.3 * z + r.normal(size=n)
    y = t * (1 + x / 2) + z / 2 + x / 2 + r.normal(size=n)
    stays = r.random(n) < expit(0.9 - 0.7 * x - 0.3 * t)
    return pd.DataFrame({"z": z, "x": x, "t": t, "y": np.where(stays, y, np.nan)})


def zeros(r: Generator) -> pd.DataFrame:
    """Six in ten have no dose. x confounds having any, and z how much."""
    n = 2000
    z, x = r.normal(size=(2, n))
    t = (r.random(n) < expit(0.7 * x - 0.5)) * np.exp(0.15 * z + 0.5 * r.normal(size=n))
    return pd.DataFrame({"z": z, "x": x, "t": t, "y": ((t > 0) + t + x + z) / 2 + r.normal(size=n)})


class Case(NamedTuple):
    """The truth is 1 for the mean outcome at dose 1 less that at dose 0."""

    design: str
    draw: Callable[[Generator], Any]
    method: str
    options: dict[str, Any]
    note: str = ""


def _cases() -> dict[str, list[Case]]:
    by_cluster = {"exposure": "t ~ z", "cluster": "c"}
    clusters = [
        Case(f"{count} clusters of {size}", partial(clustered, count, size), method, by_cluster)
        for count, size in ((15, 60), (24, 40), (48, 20))
        for method in (METHODS if count < 48 else METHODS[:1])
    ]
    clusters += [Case("20 uneven clusters", uneven, m, {"cluster": "c"}) for m in METHODS]
    design = {"design_strata": "h", "cluster": "c", "sample_weights": "w", "subset": "inside"}
    resampled = design | {"variance": "bootstrap", "replicates": 200}
    jump, followed = {"outcome": "y ~ I(t > 0) + t"}, {"dropout": "t + x"}
    two_part = jump | {"density": "two_part"}
    others = {
        "balanced": jump | {"moments": "curve"},
        "flexible": {"outcome": "y ~ I(t > 0) + s(t)"},
    }
    return {
        "clusters": clusters,
        "survey": [Case("survey domain", survey, method, design) for method in METHODS]
        + [Case("survey domain", survey, "stratified", resampled, "bootstrap")],
        "imputations": [Case("five imputations", imputations, m, {}) for m in METHODS[:3:2]],
        "dropout": [Case("dropout", dropout, "stratified", {}, "complete cases")]
        + [Case("dropout", dropout, method, followed) for method in METHODS],
        "zeros": [Case("zeros", zeros, "weighted", jump, "normal density")]
        + [Case("zeros", zeros, method, others.get(method, two_part)) for method in METHODS],
    }


def _fit(case: Case, seed: int) -> tuple[float, float, bool]:
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    options = {"outcome": "y ~ t", "exposure": "t ~ z + x", "check": False} | case.options
    try:
        fit = jaxgps.fit(case.draw(np.random.default_rng(seed)), method=case.method, **options)
    except jaxgps.EstimationError:
        return np.nan, np.nan, False
    if "s(" in options["outcome"]:
        found = fit.contrast(1, 0).iloc[0]
        return found["estimate"], found["se"], found["lower"] <= 1 <= found["upper"]
    # The same contrast, without the time that finding the support takes.
    estimate, se = fit.params.iloc[1:].sum(), fit.cov_params().to_numpy()[1:, 1:].sum() ** 0.5
    reach = (fit.conf_int()["upper"] - fit.params).iloc[-1] / fit.bse.iloc[-1]
    return estimate, se, abs(estimate - 1) <= reach * se


def main() -> None:
    parser, cases = argparse.ArgumentParser(description=__doc__), _cases()
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--datasets", type=int, default=800)
    arguments = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for name in arguments.only:
            rows = []
            for case in (case for case in cases[name] if case.method in arguments.methods):
                count = arguments.datasets // (
                    1 if case.method == "stratified" and not case.note else 2
                )
                estimates, errors, covered = np.transpose(
                    pool.map(partial(_fit, case), range(count))
                )
                rows.append(
                    {
                        "design": case.design,
                        "method": ", ".join(filter(None, [case.method, case.note])),
                        "data sets": f"{count:,}",
                        "bias": f"{np.nanmean(estimates) - 1:.3f}",
                        "ratio": f"{np.nanmean(errors) / np.nanstd(estimates):.2f}",
                        "coverage": percent(covered.mean()),
                        "failed": np.isnan(estimates).sum(),
                    }
                )
            write(f"studies-{name}", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
