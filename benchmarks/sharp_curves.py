"""`y ~ s(t)` on sharp curves beside mgcv's adaptive smoother, and on real outcomes.

`python sharp_curves.py [--only sharp real parts] [--datasets N]`. A curve is scored at the 5%, 10%,
..., 95% quantiles of the dose, and its band holds if it covers at all nineteen.
"""

import argparse
import contextlib
import functools
import shutil
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from curve_designs import AWKWARD, PUBLISHED
from curves import each_design, rmse, with_jaxgps, with_mgcv
from reporting import percent, write
from sharp_designs import HARDER, REAL, SHARP, SHARP_HELD_OUT, Sized, onset

from jaxgps._methods.flexible import adaptation
from jaxgps._nuisance import surface_terms
from jaxgps._nuisance.local import candidates, likelihood, sampler
from jaxgps._numerics.shapes import Kind

DESIGNS = SHARP | HARDER | SHARP_HELD_OUT | REAL
DESIGNS |= {name: Sized((PUBLISHED | AWKWARD)[name], 1000) for name in ("kennedy", "costs")}
DESIGNS["onset"] = Sized(onset, 1000)


def _without(*kinds: Kind) -> tuple[Any, str, Any]:
    return candidates, "_PRIORS", {k: v for k, v in candidates._PRIORS.items() if k not in kinds}


# Each part, with the patch that switches it off and the designs that it is meant for.
PARTS = {
    "All local shapes": ((adaptation, "search", lambda *_: None), ("jump", "bump", "costs")),
    "Fitting the surface again": ((adaptation, "_LIKELY", 2), ("window", "modified jump")),
    "Local terms × covariates": (
        (surface_terms, "_features_by_covariates", lambda *_: []),
        ("modified jump",),
    ),
    "Ramps and bends": (_without(Kind.RAMP, Kind.BEND), ("steep",)),
    "Bumps": (_without(Kind.BUMP), ("bump",)),
    "Splitting cells": ((sampler, "_MOST_SPLITS", 0), ("bump",)),
    "Odds that rise with the count": ((sampler, "_ODDS", (0.1, *[0.5] * 11, 0)), ("waves",)),
    "The residuals' own variance": ((likelihood, "_with_more_noise", lambda v, *_: v), ("costs",)),
    "The least information": ((likelihood, "_LEAST_INFORMATION", 0), ("kennedy", "onset")),
    "The variance as a covariate": (
        (surface_terms, "variance_terms", lambda *_: []),
        ("RAND visits",),
    ),
}


def _scored(rows: pd.DataFrame) -> dict[str, float]:
    means = rows[["covered", "held", "width", "band width"]].mean()
    return {"rmse": rmse(rows), **means}


def _reported(rows: pd.DataFrame, breaks: tuple[tuple[str, float], ...]) -> dict[str, float]:
    """The share of the true breakpoints that are reported, and of intervals that hold one."""
    if not breaks:
        return {}
    found = pd.concat(list(rows["breakpoints"]))
    found = found[found["kind"].isin([kind for kind, _ in breaks])]
    right = sum(
        (found["kind"] == k) & (found["lower"] <= v) & (v <= found["upper"]) for k, v in breaks
    )
    return {"found": len(found) / len(rows) / len(breaks), "placed": np.mean(right > 0)}


def sharp_of(datasets: int, for_mgcv: int, name: str) -> dict[str, float]:
    design, n, breaks = DESIGNS[name]
    ours = with_jaxgps(design, n, datasets)
    found = {"n": n} | _scored(ours) | _reported(ours, breaks)
    if for_mgcv:
        plain, adaptive = (with_mgcv(design, n, for_mgcv, kind) for kind in ("cr", "ad"))
        found["ratio"] = rmse(ours.head(for_mgcv)) / min(rmse(plain), rmse(adaptive))
        found |= {f"peer {key}": value for key, value in _scored(adaptive).items()}
    return found


def _shown(table: pd.DataFrame, labels: dict[str, str]) -> pd.DataFrame:
    def cell(key: str, value: float) -> str:
        if np.isnan(value):
            return ""
        if key.removeprefix("peer ") in ("covered", "held", "found", "placed"):
            return percent(value)
        return (
            f"{value:,.0f}" if key == "n" else f"{value:.2f}" if key == "ratio" else f"{value:.3g}"
        )

    columns = {v: table[k].map(functools.partial(cell, k)) for k, v in labels.items() if k in table}
    return pd.DataFrame(columns).reset_index(names="design")


OURS = {"n": "rows", "rmse": "RMSE", "covered": "coverage", "held": "band holds", "width": "width"}
OURS |= {"band width": "band's width"}


def sharp(datasets: int, for_mgcv: int) -> None:
    names = [*SHARP, *HARDER, *SHARP_HELD_OUT]
    for_mgcv *= shutil.which("Rscript") is not None
    table = pd.DataFrame(each_design(functools.partial(sharp_of, datasets, for_mgcv), names), names)
    for label, some in (("first seven", SHARP), ("the others", HARDER | SHARP_HELD_OUT)):
        part = table.loc[list(some)]
        shares = part.filter(regex="covered|held").mean()
        table.loc[label] = pd.concat([shares, np.exp(np.log(part.filter(["ratio"])).mean())])
    table = table.rename({name: f"{name} (held out)" for name in SHARP_HELD_OUT})
    peer = {"ratio": "RMSE ÷ the better mgcv's", "peer covered": "adaptive mgcv: coverage"}
    peer |= {"peer held": "band holds ", "peer width": "width "}
    write(
        "curves-sharp",
        _shown(table, OURS | peer),
        f"{datasets} data sets a design. mgcv ran on the first {for_mgcv}, and the ratio of RMSEs "
        "is on those. The last rows have means, and for the ratio geometric means.",
    )
    labels = {"found": "reported", "placed": "95% interval covers"}
    write("curves-breakpoints", _shown(table.dropna(subset="found"), labels))


def real(datasets: int) -> None:
    rows = each_design(functools.partial(sharp_of, datasets, 0), REAL)
    write(
        "curves-real",
        _shown(pd.DataFrame(rows, list(REAL)), OURS),
        f"{datasets} data sets a design.",
    )


def part_of(datasets: int, job: tuple[str | None, str]) -> dict[str, float]:
    part, name = job
    with contextlib.nullcontext() if part is None else mock.patch.object(*PARTS[part][0]):
        return _scored(with_jaxgps(*DESIGNS[name][:2], datasets))


def parts(datasets: int) -> None:
    jobs: list[Any] = [(part, name) for part, (_, names) in PARTS.items() for name in names]
    every = jobs + list({(None, name): 0 for _, name in jobs})
    found = dict(zip(every, each_design(functools.partial(part_of, datasets), every), strict=True))
    rows = []
    for part, name in jobs:
        off, on = found[part, name], found[None, name]
        ratios = {f"{k} ratio": f"{off[k.lower()] / on[k.lower()]:.2f}" for k in ("RMSE", "width")}
        shares = {
            label: f"{off[key]:.0%}, from {on[key]:.0%}"
            for key, label in (("covered", "coverage"), ("held", "band holds"))
        }
        rows.append({"switched off": part, "design": name} | ratios | shares)
    write("curves-local-parts", pd.DataFrame(rows), f"{datasets} data sets a row.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("sharp", "real", "parts"))
    parser.add_argument("--datasets", type=int, default=200, help="the parts use a quarter")
    parser.add_argument("--for-mgcv", type=int, default=20, help="how many of them mgcv fits")
    given = parser.parse_args()
    work = {
        "sharp": lambda: sharp(given.datasets, given.for_mgcv),
        "real": lambda: real(given.datasets),
        "parts": lambda: parts(given.datasets // 4),
    }
    for name in given.only or work:
        work[name]()
