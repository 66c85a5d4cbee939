"""Time jaxgps beside R, delicatessen and batched NumPy, and check that their answers agree.

Writes tables and speed.png to benchmarks/scratch. Run nothing else meanwhile.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import waiting
from delicatessen_fit import weighted_fit
from matplotlib import pyplot
from numpy.testing import assert_allclose
from numpy_bootstrap import NumpyBootstrap
from reporting import CORES, HERE, SCRATCH, machine, probe, write
from timing import EXPOSURE, duration, timed

import jaxgps
from jaxgps import simulation

OPTIONS = {"weighted": {}, "stratified": {"strata": 10}}
# Rows: replicates for jaxgps, NumPy and R, and the batch sizes from which NumPy gets its best.
SIZES = {1000: (20_000, 4000, 1000, (32, 64, 128)), 100_000: (1000, 128, 10, (8, 16, 32))}
PEERS = ["R, 1 core", "NumPy, BLAS threads", "NumPy, a batch a core"]


def fit(data: pd.DataFrame, **options: Any) -> jaxgps.Fit:
    return jaxgps.fit(data, "y ~ t", EXPOSURE, check=False, **options)


def in_r(data: pd.DataFrame, replicates: int) -> dict[str, list[float]]:
    if not shutil.which("Rscript"):
        print("Rscript was not found, so R is left out.", file=sys.stderr)
        return {}
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        command = ["Rscript", HERE / "paper_method.R", file.name, str(replicates)]
        lines = subprocess.check_output(command, text=True).splitlines()
    return {name: list(map(float, values)) for name, *values in map(str.split, lines)}


def assert_agree(ours: jaxgps.Fit, slope: float, error: float, replicates: int) -> None:
    assert_allclose(slope, ours.params["t"], rtol=1e-8)
    assert_allclose(error, ours.bse["t"], rtol=5 / replicates**0.5)


def bootstraps() -> pd.DataFrame:
    """Seconds per refit, with the drawing of resamples and, for jaxgps, all the rest of `fit`."""
    rows = {}
    for n, (replicates, for_numpy, for_r, batches) in SIZES.items():
        data = simulation.draw(simulation.Scenario(n))
        peer = NumpyBootstrap(data.to_numpy()[:, :10], data["t"].to_numpy(), data["y"].to_numpy())
        from_r = in_r(data, for_r)
        for method, options in OPTIONS.items():
            how = {"variance": "bootstrap", "replicates": replicates, "progress": False}
            ours = timed(partial(fit, data, method=method, **how, **options), 2)
            row = {"jaxgps": ours.seconds / replicates, "compile": ours.first}
            if from_r:
                row[PEERS[0]] = from_r[method][0]
                assert_agree(ours.result, *from_r[method][1:], for_r)
            for name, threads in zip(PEERS[1:], (1, CORES), strict=True):
                runs = [timed(partial(peer.run, method, for_numpy, b, threads), 1) for b in batches]
                row[name] = min(run.seconds for run in runs) / for_numpy
            slope = getattr(peer, method)(np.arange(n)[None])[0, 1]
            assert_agree(ours.result, slope, runs[0].result[:, 1].std(ddof=1), for_numpy)
            rows[f"{method}, n = {n:,}"] = row
    return pd.DataFrame(rows).T


def with_ratios(times: pd.DataFrame) -> pd.DataFrame:
    table = times.map(duration)
    for peer in times.columns[2:]:
        table[peer] += (times[peer] / times["jaxgps"]).map(lambda x: f" ({float(f'{x:.3g}'):g}×)")
    return table.rename(columns={"jaxgps": f"jaxgps, {CORES} cores"}).reset_index(names="refit")


def single_fits() -> dict[str, str]:
    data = simulation.draw(simulation.Scenario(100_000))
    ours = timed(partial(fit, data, method="weighted"), 10)
    arrays = data.to_numpy()[:, :10], data["t"].to_numpy(), data["y"].to_numpy()
    theirs = timed(partial(weighted_fit, *arrays), 2)
    assert_allclose(theirs.result, [ours.result.params, ours.result.bse], rtol=1e-4)
    found = {
        "Weighted linearized fit, n = 100,000": f"{duration(ours.seconds)} after "
        f"{duration(ours.first)} to compile; delicatessen {duration(theirs.seconds)} "
        f"({theirs.seconds / ours.seconds:.0f}×)"
    }
    for method in OPTIONS:
        small, large = (probe("large", method, n) for n in (10**6, 10**7))
        found[f"Ten million rows, {method} linearized"] = (
            f"{duration(large['seconds'])}, {large['seconds'] / small['seconds']:.1f}× one "
            f"million; extra memory {large['memory']:.1f}× the frame"
        )
    for kind, label in (
        ("bootstrap", "20,000 and 200,000 replicates"),
        ("simulation", "128 and 1,280 bootstrapped data sets"),
    ):
        found[f"Peak memory, {label}"] = " and ".join(
            f"{peak / 1e6:.0f} MB" for peak in probe("memory", kind)
        )
    return found


def variances() -> pd.DataFrame:
    """The paper's timing comparison: a whole fit with each variance, against n."""
    pairs = [("naive", "model")] + [
        ("weighted", v) for v in ("sandwich", "linearized", "bootstrap")
    ]
    pairs += [
        ("stratified", v) for v in ("pooled_model", "pooled_linearized", "linearized", "bootstrap")
    ]
    times: dict[int, dict[str, float]] = {}
    for n in (1000, 10_000, 100_000):
        data = simulation.draw(simulation.Scenario(n))
        for method, variance in pairs:
            how = {"replicates": 200, "progress": False} if variance == "bootstrap" else {}
            work = partial(
                fit, data, method=method, variance=variance, **how, **OPTIONS.get(method, {})
            )
            times.setdefault(n, {})[f"{method}/{variance}"] = timed(work, 2).seconds
    return pd.DataFrame(times)


def plot(refits: pd.DataFrame, fits: pd.DataFrame, caption: str) -> None:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    styles = zip(
        ["jaxgps", *PEERS], "so^v", ["#0072B2", "#D55E00", "#009E73", "#000000"], strict=True
    )
    for name, marker, colour in styles:
        if name in refits:
            left.plot(refits[name], refits.index, marker, color=colour, label=name)
    left.set(xscale="log", xlabel="Seconds per bootstrap refit", ylim=(3.5, -0.5))
    left.grid(axis="y", color="0.9")
    colours = {"naive": "#000000", "weighted": "#D55E00", "stratified": "#0072B2"}
    markers = {"bootstrap": "s", "linearized": "o", "pooled_model": "v"}
    for name, seconds in fits.iterrows():
        method, variance = str(name).split("/")
        right.loglog(seconds, marker=markers.get(variance, "^"), color=colours[method], label=name)
    right.set(xlabel="Rows", ylabel="Seconds per fit (200 replicates)")
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}  # where no key passes for data
    left.legend(frameon=False, fontsize="small", ncols=2, **above)
    right.legend(frameon=False, fontsize="small", loc="upper left")
    figure.supxlabel(caption, fontsize="x-small")
    figure.savefig(SCRATCH / "speed.png", dpi=110)


def main() -> None:
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    caption = machine("delicatessen")
    if shutil.which("Rscript"):
        caption += ", R " + subprocess.check_output(
            ["Rscript", "-e", "cat(format(getRversion()))"], text=True
        )
    waiting.main()
    os.environ["JAXGPS_NO_CACHE"] = "1"  # so that compilation is timed
    refits = bootstraps()
    write("speed-bootstrap", with_ratios(refits), caption + ".")
    write("speed-fits", pd.DataFrame(single_fits().items(), columns=["work", "measured"]))
    fits = variances()
    write(
        "speed-variances",
        fits.map(duration).rename(columns="n = {:,}".format).reset_index(names="fit"),
    )
    plot(refits, fits, caption)


if __name__ == "__main__":
    main()
