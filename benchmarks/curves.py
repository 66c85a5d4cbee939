"""The accuracy and coverage of `y ~ s(t)` beside mgcv's, and the other methods' warnings.

A curve is scored at the 5%, 10%, ..., 95% quantiles of the dose.
"""

import argparse
import collections
import functools
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import probes
from curve_designs import AWKWARD, HELD_OUT, PUBLISHED, Design, colangelo, study, true_curve
from reporting import CORES, HERE, SCRATCH, percent, write

import jaxgps
from jaxgps._nuisance import surface
from jaxgps._nuisance.penalized import selection

DESIGNS = PUBLISHED | AWKWARD | HELD_OUT
SMOOTH, SPLINE = "y ~ s(t)", "y ~ cr(t, df=4)"
HUGE = 100_000  # rows
SCORES = ("squared", "covered", "held", "width", "band width")
PARTS = ("accuracy", "large", "warnings", "huge", "nmes")


def scores(truth: pd.Series, curve: pd.DataFrame, band: pd.DataFrame) -> dict[str, float]:
    covered, held = (truth.between(each["lower"], each["upper"]) for each in (curve, band))
    widths = ((each["upper"] - each["lower"]).mean() for each in (curve, band))
    squared = ((curve["estimate"] - truth) ** 2).mean()
    return dict(zip(SCORES, (squared, covered.mean(), 1.0 * held.all(), *widths), strict=True))


def with_jaxgps(
    design: Design, n: int, datasets: int, outcome: str = SMOOTH, doses: tuple = (), **options: Any
) -> pd.DataFrame:
    """A row for each data set that could be fitted."""
    truth, rows = true_curve(design, doses), {}
    for seed in range(datasets):
        data, exposure, needed = study(design, seed, n)
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
            try:
                fit = jaxgps.fit(data, outcome, exposure, **needed, **options)
            except jaxgps.EstimationError:
                continue
            curve = fit.predict(truth.index)
            seconds = time.perf_counter() - start
            band = fit.predict(truth.index, simultaneous=True)
        rows[seed] = scores(truth, curve, band) | {
            "seconds": seconds,
            "warned": bool(fit._record.notes),
            "breakpoints": fit.breakpoints,
        }
    return pd.DataFrame(rows.values(), rows, [*SCORES, "seconds", "warned", "breakpoints"])


def with_mgcv(design: Design, n: int, datasets: int, kind: str = "full") -> pd.DataFrame:
    """`kind` is as in curves_mgcv.R."""
    truth, studies = true_curve(design), [study(design, seed, n) for seed in range(datasets)]
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.concat(data.assign(dataset=i) for i, (data, *_) in enumerate(studies)).to_csv(file.name)
        command = ["Rscript", HERE / "curves_mgcv.R", file.name, studies[0][2]["family"], kind]
        one_core = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        printed = subprocess.check_output(
            [*command, *map(str, truth.index)], text=True, env=one_core
        )
    rows = []
    for each in np.loadtxt(printed.splitlines()).reshape(datasets, len(truth), -1):
        estimate, *limits = each.T
        curve, band = (
            pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, truth.index)
            for lower, upper in (limits[:2], limits[2:])
        )
        rows.append(scores(truth, curve, band))
    return pd.DataFrame(rows)


def rmse(rows: pd.DataFrame) -> float:
    return rows["squared"].mean() ** 0.5


def each_design(work: Callable[[Any], Any], names: Iterable[Any] = DESIGNS) -> list[Any]:
    with multiprocessing.get_context("spawn").Pool(CORES, maxtasksperchild=1) as pool:
        return pool.map(work, names, chunksize=1)


def accuracy_of(datasets: int, for_mgcv: int, name: str) -> dict[str, Any]:
    ours = with_jaxgps(DESIGNS[name], 1000, datasets)
    found = {
        "rmse": rmse(ours),
        "coverage": ours["covered"].mean(),
        "band": ours["held"].mean(),
        "width": ours["width"].mean(),
        "breaks": (ours["breakpoints"].map(len) > 0).mean(),
    }
    if for_mgcv:
        theirs = with_mgcv(DESIGNS[name], 1000, for_mgcv)
        found["ratio"] = rmse(ours.head(for_mgcv)) / rmse(theirs)
        found |= {"peer": theirs["covered"].mean(), "peer band": theirs["held"].mean()}
    return found | {"failed": datasets - len(ours)}


def accuracy(datasets: int, for_mgcv: int) -> None:
    if not shutil.which("Rscript"):
        print("Rscript was not found, so mgcv is left out.", file=sys.stderr)
        for_mgcv = 0
    names = [f"{name} (held out)" if name in HELD_OUT else name for name in DESIGNS]
    table = pd.DataFrame(each_design(functools.partial(accuracy_of, datasets, for_mgcv)), names)
    failed = table.pop("failed").sum()
    shares = table.columns.intersection(["coverage", "band", "breaks", "peer", "peer band"])
    table.loc["all"] = np.exp(np.log(table.drop(columns=shares)).mean())
    table.loc["all", shares] = table[shares].iloc[:-1].mean()
    formats = {
        "rmse": ("RMSE", "{:.3g}".format),
        "ratio": ("RMSE ÷ mgcv's", "{:.2f}".format),
        "coverage": ("coverage", percent),
        "band": ("band holds", percent),
        "width": ("width", "{:.3g}".format),
        "breaks": ("reports a breakpoint", percent),
        "peer": ("mgcv's coverage", percent),
        "peer band": ("mgcv's band", percent),
    }
    shown = pd.DataFrame(
        {label: table[k].map(form) for k, (label, form) in formats.items() if k in table}
    )
    shown.loc["all", ["RMSE", "width"]] = ""
    write(
        "curves-accuracy",
        shown.reset_index(names="design"),
        f"{datasets} data sets a design, of which {failed} failed. mgcv ran on the first "
        f"{for_mgcv}, and the ratio of RMSEs is on those. The last row has means of percentages, "
        "and the geometric mean of the ratios.",
    )


def large_of(datasets: int, name: str) -> dict[str, str]:
    if name in DESIGNS:
        rows = with_jaxgps(DESIGNS[name], 10_000, datasets)
    else:
        wide = functools.partial(colangelo, covariates=100)
        rows = with_jaxgps(wide, 1000, 8 * datasets, doses=(0.0,))
    return {
        "design": name,
        "RMSE": f"{rmse(rows):.3g}",
        "coverage": percent(rows["covered"].mean()),
        "band holds": percent(rows["held"].mean()),
        "reports a breakpoint": percent((rows["breakpoints"].map(len) > 0).mean()),
    }


def large(datasets: int) -> None:
    names = [*DESIGNS, "colangelo with 100 covariates, 1,000 rows, at dose 0"]
    table = pd.DataFrame(each_design(functools.partial(large_of, datasets), names))
    write("curves-large", table, f"{datasets} data sets a design, and {8 * datasets} for the last.")


def huge_of(datasets: int, name: str) -> pd.DataFrame:
    ours = with_jaxgps(DESIGNS[name], HUGE, datasets)
    with mock.patch.object(surface, "screened", probes.unscreened):
        unscreened = with_jaxgps(DESIGNS[name], HUGE, datasets)
    with mock.patch.object(selection, "_WORTHWHILE", np.inf):
        whole = with_jaxgps(DESIGNS[name], HUGE, datasets)
    each = {"The default": ours, "No screening": unscreened, "Terms chosen on all rows": whole}
    found = {k: (rmse(v), v["covered"].mean(), v["seconds"].min()) for k, v in each.items()}
    return pd.DataFrame(found, ["rmse", "coverage", "seconds"]).T


def huge(datasets: int) -> None:
    """What it costs to choose the terms on a subsample, and to screen them."""
    parts = each_design(functools.partial(huge_of, datasets))
    table = pd.concat(parts, keys=list(DESIGNS)).unstack(sort=False)
    errors, times = (table[k].div(table[k].iloc[:, -1], axis=0) for k in ("rmse", "seconds"))
    print(errors.round(2), file=sys.stderr)
    found = {
        "RMSE ratio": np.exp(np.log(errors).mean()).map("{:.2f}".format),
        "at worst": {k: f"{v.max():.2f} ({v.idxmax()})" for k, v in errors.iloc[:, :-1].items()},
        "time ratio": np.exp(np.log(times).mean()).map("{:.2f}".format),
        "coverage": table["coverage"].mean().map(percent),
    }
    shown = pd.DataFrame(found, errors.columns).fillna("").reset_index(names="fit")
    note = f"{datasets} data sets of {HUGE:,} rows for each of the {len(table)} designs."
    note += " Times are of each design's quickest fit, which leaves out compiling."
    write("curves-huge", shown, note)


def warnings_of(datasets: int, methods: tuple[str, ...], name: str) -> list[dict[str, Any]]:
    naive, found = with_jaxgps(DESIGNS[name], 1000, datasets, SPLINE, method="naive"), []
    for method in methods:
        rows = with_jaxgps(DESIGNS[name], 1000, datasets, SPLINE, method=method)
        means = rows[["covered", "warned"]].mean()
        found.append({"design": name, "method": method, "ratio": rmse(rows) / rmse(naive), **means})
    return found


def warning_rates(datasets: int, methods: tuple[str, ...]) -> None:
    found = each_design(functools.partial(warnings_of, datasets, methods))
    table, rows = pd.DataFrame(row for rows in found for row in rows), collections.defaultdict(dict)
    table.to_csv(SCRATCH / "curves-warnings.csv", index=False)
    bands = pd.cut(
        table["covered"],
        [0, 0.8, 0.93, 1.01],
        right=False,
        labels=["under 80%", "80 to 93%", "93% or more"],
    )
    for (method, band), part in table.groupby(["method", bands], observed=True):
        warned = (100 * part["warned"]).round().astype(int)
        rows[method][f"coverage {band}"] = (
            f"{warned.mean():.0f}% ({warned.min()} to {warned.max()}; {len(part)} designs)"
        )
    shown = pd.DataFrame(rows).T.loc[list(methods)].fillna("")
    shown["worst RMSE ÷ naive's"] = table.groupby("method")["ratio"].max().map("{:.2f}".format)
    write("curves-warnings", shown.reset_index(names="method"), f"{datasets} data sets a design.")


def nmes(path: str) -> None:
    factors = " + ".join(
        f"C({name})" for name in ("RACE3", "beltuse", "educate", "marital", "POVSTALB")
    )
    exposure = f"packyears ~ AGESMOKE + LASTAGE + MALE + {factors}"
    fit = jaxgps.fit(pd.read_csv(path), "TOTALEXP ~ s(packyears)", exposure)
    axes = fit.plot()
    axes.set(xlabel="Pack-years smoked", ylabel="Mean medical spending in 1987, dollars")
    axes.figure.savefig(SCRATCH / "nmes.png", dpi=110)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
        curve = fit.predict([1, 20, 40, 80]).round().astype(int)
    write(
        "curves-nmes",
        curve.reset_index().astype(int),
        "Support: {:g} to {:g} pack-years.".format(*fit.support),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--datasets", type=int, default=200, help="the other parts use fewer")
    parser.add_argument("--for-mgcv", type=int, default=10, help="how many of them mgcv fits")
    parser.add_argument("--nmes", help="a CSV of nmes_data, from R's causaldrf")
    given = parser.parse_args()
    SCRATCH.mkdir(exist_ok=True)
    methods = ("stratified", "weighted", "balanced", "adjusted", "doubly_robust")
    parts = {
        "accuracy": lambda: accuracy(given.datasets, given.for_mgcv),
        "large": lambda: large(given.datasets // 8),
        "warnings": lambda: warning_rates(given.datasets // 8, methods),
        "huge": lambda: huge(given.datasets // 40),
        "nmes": lambda: given.nmes and nmes(given.nmes),
    }
    for name in given.only:
        parts[name]()


if __name__ == "__main__":
    main()
