"""Time jaxgps on this machine's GPU beside its CPU, or count what a GPU would be asked to do.

It first checks that both give the same numbers. Each row goes to benchmarks/scratch/devices.md as
it finishes, so a run that is cut short still leaves a file to send.
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import card_programs
import jax
import numpy as np
import pandas as pd
import virtual_card
from probes import curved
from reporting import machine, write
from timing import EXPOSURE, duration, timed

import jaxgps
from jaxgps import simulation

METHODS = ("weighted", "stratified")
AGREEMENT = 1e-7  # relative; the iterative solvers stop at about this precision
CPU_REFIT_ROWS = 2 * 10**8  # rows × replicates, beyond which the CPU's bootstrap is cut short
Row = dict[str, object]


class Work(NamedTuple):
    """`run(count, device=...)` gives estimates and standard errors, after `count` units of work."""

    name: str
    unit: str
    run: Callable[..., np.ndarray]
    few: int  # so few units that the time is nearly all overhead
    many: int


def _numbers(fit: jaxgps.Fit) -> np.ndarray:
    return fit.predict([0.0, 1.0])[["estimate", "se"]].to_numpy()


def closed_form(method: str, rows: int) -> Work:
    draw = {n: simulation.draw(simulation.Scenario(n)) for n in (1000, rows)}

    def run(n: int, **where: str) -> np.ndarray:
        return _numbers(jaxgps.fit(draw[n], "y ~ t", EXPOSURE, method=method, check=False, **where))

    return Work(f"{method}, closed form", "row", run, 1000, rows)


def bootstrap(method: str, rows: int, replicates: int) -> Work:
    data = simulation.draw(simulation.Scenario(rows))
    options = {"method": method, "variance": "bootstrap", "progress": False, "check": False}
    options |= {"strata": 10} if method == "stratified" else {}

    def run(count: int, **where: str) -> np.ndarray:
        return _numbers(jaxgps.fit(data, "y ~ t", EXPOSURE, replicates=count, **options, **where))

    return Work(f"{method} bootstrap, {rows:,} rows", "refit", run, replicates // 4, replicates)


def monte_carlo(datasets: int) -> Work:
    """The paper's central scenario, with its closed-form variances."""

    def run(count: int, **where: str) -> np.ndarray:
        options = {"reference_datasets": 0, "strata": 10, "progress": False}
        table = simulation.run(
            simulation.Scenario(1000), METHODS, datasets=count, **options, **where
        )
        return table[["rmse", "mean_se"]].to_numpy()

    return Work("Monte Carlo, 1,000 rows", "data set", run, 128, datasets)


def smooth(rows: int) -> Work:
    draw = {n: curved(n, 10, "gaussian") for n in (1000, rows)}

    def run(n: int, **where: str) -> np.ndarray:
        return _numbers(jaxgps.fit(draw[n][0], "y ~ s(t)", draw[n][1], **where))

    return Work("s(t)", "row", run, 1000, rows)


def trials() -> list[Work]:
    """Small enough to be over soon, but with every kind of program."""
    closed = [closed_form(method, 20_000) for method in METHODS]
    return [*closed, bootstrap("stratified", 1000, 200), monte_carlo(128), smooth(60_000)]


def disagreements(works: list[Work], platform: str) -> list[str]:
    """With the CPU."""
    found = []
    for work in works:
        own, usual = (work.run(work.many, device=each) for each in (platform, "cpu"))
        if not (gap := np.abs(own - usual).max() / np.abs(usual).max()) <= AGREEMENT:
            found.append(f"{work.name}: they differ by {gap:.1e}")
    return found


def measure(work: Work, places: list[dict[str, str]]) -> Iterator[Row]:
    """The line through the times of few and many units gives the overhead and each one's cost."""
    first = None
    for where in places:
        many, few = (timed(partial(work.run, n, **where), 1) for n in (work.many, work.few))
        each = max(many.seconds - few.seconds, 0) / (work.many - work.few)
        first = first or many
        yield {
            "work": work.name,
            "size": f"{work.many:,} {work.unit}s",
            "device": ", ".join(where.values()),
            "compile": duration(many.first) if many.first > 0.1 else "",
            "overhead": duration(max(few.seconds - each * work.few, 0)),
            "each": duration(each),
            "whole": duration(many.seconds),
            "speed over the CPU": f"{first.seconds / many.seconds:.1f}×",
            "change in SE": f"{np.abs(many.result[:, 1] / first.result[:, 1] - 1).max():.0e}",
        }


def timings(rows: list[int], replicates: list[int], platforms: list[str]) -> Iterator[Row]:
    plain = [{"device": each} for each in platforms]
    both = [each | {"precision": bits} for each in plain for bits in ("float64", "float32")]
    for method in METHODS:
        yield from measure(closed_form(method, max(10 * max(rows), 2000)), plain)
    for n, count, method in itertools.product(rows, replicates, METHODS):
        yield from measure(bootstrap(method, n, min(count, CPU_REFIT_ROWS // n)), both)
    yield from measure(monte_carlo(1024), plain)
    yield from measure(smooth(max(*rows, 2000)), plain)


def counts() -> Iterator[Row]:
    for name, (count, sizes) in card_programs.KINDS.items():
        for n in sizes:
            census, at_once = count(n)
            yield {
                "work": name,
                "rows": f"{n:,}",
                "at once": f"{at_once:,}",
                "launches": f"{census.launches:,}",
                "memory, MiB": f"{census.whole >> 20:,}",
                "moved, GB": f"{census.traffic / 1e9:.2f}",
            }


def hardware() -> str:
    gpus = [each for each in jax.local_devices() if each.platform == "gpu"]
    if not gpus:
        return f"GPU: none used. CPU: {machine()}."
    driver = "unknown"
    if shutil.which("nvidia-smi"):
        command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        said = subprocess.run(command, capture_output=True, text=True, check=False).stdout
        driver = said.partition("\n")[0] or driver
    cuda = " ".join(gpus[0].client.platform_version.split())
    cards = ", ".join(each.device_kind for each in gpus)
    return f"GPU: {cards}; driver {driver}; {cuda}. CPU: {machine('jaxlib')}."


def record(name: str, rows: Iterable[Row], note: str) -> None:
    print(note, flush=True)
    done = []
    for row in rows:
        done.append(row)
        write(name, pd.DataFrame(done), note, shown=False)
        print("; ".join(f"{key}: {value}" for key, value in row.items() if value), flush=True)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1000, 100_000])
    parser.add_argument("--replicates", type=int, nargs="+", default=[10_000])
    parser.add_argument("--cpu-only", action="store_true", help="time the CPU alone")
    parser.add_argument(
        "--compile-only", action="store_true", help="count launches and memory, with no card"
    )
    chosen = parser.parse_args(arguments)
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    if chosen.compile_only:
        if not virtual_card.is_available():
            print(virtual_card.MISSING, file=sys.stderr)
            return 1
        virtual_card.without_a_driver()
        versions = machine().partition("; ")[2]
        record("card", counts(), f"Compiled for an H100 with 16 GB; {versions}.")
        return 0
    if not chosen.cpu_only and not any(each.platform == "gpu" for each in jax.local_devices()):
        print(
            f"No GPU: JAX sees only {jax.local_devices()}, so nothing was timed. For an NVIDIA "
            'card, run: pip install "jax[cuda13]". Without one, pass --cpu-only or --compile-only.',
            file=sys.stderr,
        )
        return 1
    if not chosen.cpu_only:
        print("Checking that the GPU's numbers are the CPU's.", flush=True)
        if differences := disagreements(trials(), "gpu"):
            print(
                "They are not. Please report:", hardware(), *differences, sep="\n", file=sys.stderr
            )
            return 1
    platforms = ["cpu"] if chosen.cpu_only else ["cpu", "gpu"]
    record("devices", timings(chosen.rows, chosen.replicates, platforms), hardware())
    return 0


if __name__ == "__main__":
    os.environ["JAXGPS_NO_CACHE"] = "1"  # so that compilation is timed
    sys.exit(main())
