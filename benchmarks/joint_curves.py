"""Curves in two variables beside mgcv's te(), at 2,000 rows, and with --speed their time.

A curve is scored on the grid of both variables' 10%, 30%, ..., 90% quantiles, within the support.
"""

import argparse
import functools
import multiprocessing
import shutil
import subprocess
import tempfile
import warnings

import numpy as np
import pandas as pd
from joint_designs import DESIGNS, Design
from reporting import CORES, HERE, machine, percent, write
from timing import duration, timed

import jaxgps
from jaxgps._numerics.points import as_points

ROWS, LEVELS = 2000, np.linspace(0.1, 0.9, 5)


def drawn(design: Design, seed: int, n: int = ROWS) -> pd.DataFrame:
    return design.draw(np.random.default_rng(seed), n, {}).drop(columns="mean")


def fitted(design: Design, data: pd.DataFrame, outcome: str = "y ~ s(a, b)") -> jaxgps.Fit:
    return jaxgps.fit(data, outcome, design.exposure(data), family=design.family)


def true_curve(design: Design) -> pd.DataFrame:
    data, rng = drawn(design, 10**6), np.random.default_rng(0)
    grid = pd.MultiIndex.from_product([data[v].quantile(LEVELS) for v in "ab"]).to_frame(False)
    grid = grid[fitted(design, data)._record.region.holds(as_points(dict(grid)))]
    means = [design.draw(rng, 400_000, at)["mean"].mean() for at in grid.to_dict("records")]
    return grid.assign(truth=means)


def with_mgcv(design: Design, truth: pd.DataFrame, datasets: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        each = (drawn(design, seed).assign(dataset=seed) for seed in range(datasets))
        pd.concat(each).to_csv(f"{folder}/data.csv", index=False)
        truth.to_csv(f"{folder}/points.csv", index=False)
        kind = "modifier" if design.modifier else "exposures"
        files = [f"{folder}/data.csv", f"{folder}/points.csv"]
        command = ["Rscript", HERE / "joint_mgcv.R", *files, design.family, kind]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return np.mean((np.loadtxt(lines.splitlines()) - truth.truth.to_numpy()) ** 2) ** 0.5


def scored(name: str, datasets: int, compared: int, tested: int) -> dict[str, object]:
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    design, rows = DESIGNS[name], []
    points = true_curve(design)
    truth = points.truth.to_numpy()
    for seed in range(max(datasets, tested * design.parallel)):
        fit = fitted(design, drawn(design, seed))
        curve, band = (fit.predict(points, simultaneous=each) for each in (False, True))
        covered, held = ((v.lower <= truth) & (truth <= v.upper) for v in (curve, band))
        rejected = fit.test("parallel").pvalue < 0.05 if design.parallel else np.nan
        rows.append((np.mean((curve.estimate - truth) ** 2), covered.mean(), held.all(), rejected))
    squared, covered, held, rejected = np.array(rows, float).T
    peer = with_mgcv(design, points, compared) if compared and shutil.which("Rscript") else np.nan
    return {
        "design": name,
        "RMSE": f"{squared.mean() ** 0.5:.3f}",
        "÷ mgcv's": f"{squared[:compared].mean() ** 0.5 / peer:.2f}" if compared else "",
        "coverage": percent(covered.mean()),
        "band": percent(held.mean()),
        "interaction found": percent(rejected.mean()) if design.parallel else "",
    }


def speed() -> None:
    def seconds(data: pd.DataFrame, outcome: str, exposure: str) -> float:
        return timed(lambda: jaxgps.fit(data, outcome, exposure)).seconds

    rng, names = np.random.default_rng(0), [f"t{j}" for j in range(15)]
    z = rng.standard_normal((5, 10_000))
    doses = 0.3 * rng.standard_normal((15, 5)) @ z + 0.5 * rng.standard_normal(10_000)
    doses += rng.standard_normal(doses.shape)
    many = pd.DataFrame(np.vstack([z, doses]).T, columns=[*(f"z{j}" for j in range(1, 6)), *names])
    many["y"] = rng.normal(np.tanh(doses[:3]).sum(0) + 0.1 * doses[3] ** 2 + z[0] + z[1] ** 2)
    covariates, rows = "z1 + z2 + z3 + z4", []
    by_age, two = (drawn(DESIGNS[k], 0) for k in ("By age: a moving optimum", "Two doses: synergy"))
    for work, data, outcome, exposure, alone in [
        ("`s(t, age)`", by_age, "s(a, b)", f"a ~ b + {covariates}", f"a ~ b + {covariates}"),
        ("`s(a, b)`", two, "s(a, b)", f"a + b ~ {covariates}", f"a ~ {covariates}"),
        (
            "15 exposures",
            many,
            " + ".join(f"s({name})" for name in names),
            f"{' + '.join(names)} ~ {covariates} + z5",
            f"t0 ~ {covariates} + z5",
        ),
    ]:
        whole = seconds(data, f"y ~ {outcome}", exposure)
        one = seconds(data, f"y ~ s({alone.partition(' ')[0]})", alone)
        rows.append((work, f"{len(data):,}", duration(whole), f"{whole / one:.1f}×"))
    write(
        "joint-speed",
        pd.DataFrame(rows, columns=["fit", "rows", "time", "÷ `s(t)`'s"]),
        machine() + ".",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--compared", type=int, default=20, help="data sets that mgcv fits too")
    parser.add_argument("--tested", type=int, default=300, help="where there is no interaction")
    parser.add_argument("--speed", action="store_true")
    chosen = parser.parse_args()
    if chosen.speed:
        warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
        return speed()
    counts = {name: vars(chosen)[name] for name in ("datasets", "compared", "tested")}
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        rows = pool.map(functools.partial(scored, **counts), DESIGNS, 1)
    note = "{datasets} data sets each, or {tested} with no interaction; mgcv fits {compared}."
    write("joint", pd.DataFrame(rows), note.format(**counts))


if __name__ == "__main__":
    main()
