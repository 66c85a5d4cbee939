"""Time the bootstrap on this machine's GPUs and its CPU, in double and single precision."""

import argparse
import itertools
import os
import sys
import warnings
from functools import partial

import jax
import pandas as pd
from reporting import machine, write
from timing import EXPOSURE, duration, timed

import jaxgps
from jaxgps import simulation


def measure(n: int, replicates: int, method: str, platforms: list[str]) -> list[dict[str, object]]:
    data = simulation.draw(simulation.Scenario(n))
    options = {
        "method": method,
        "variance": "bootstrap",
        "replicates": replicates,
        "progress": False,
        "check": False,
    }
    options |= {"strata": 10} if method == "stratified" else {}
    rows, baseline = [], None
    for device, precision in itertools.product(platforms, ("float64", "float32")):
        work = partial(
            jaxgps.fit, data, "y ~ t", EXPOSURE, device=device, precision=precision, **options
        )
        timing = timed(work, 1)
        baseline = baseline or timing
        change = (timing.result.bse / baseline.result.bse - 1).abs().max()
        rows.append(
            {
                "method": method,
                "rows": f"{n:,}",
                "replicates": f"{replicates:,}",
                "device": f"{device}, {precision}",
                "compile": duration(timing.first) if timing.first > 0.1 else "",
                "refit": duration(timing.seconds / replicates),
                "speed over cpu, float64": f"{baseline.seconds / timing.seconds:.1f}×",
                "relative change in SE": f"{change:.0e}",
            }
        )
    return rows


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--replicates", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--cpu-only", action="store_true", help="measure float32 without a GPU")
    chosen = parser.parse_args(arguments)
    gpus = [device.device_kind for device in jax.local_devices() if device.platform == "gpu"]
    if not gpus and not chosen.cpu_only:
        print(
            f"No GPU: JAX sees only {jax.local_devices()}, so nothing was timed. For an NVIDIA "
            "card, "
            'run: pip install "jax[cuda13]". To time the CPU alone, pass --cpu-only.',
            file=sys.stderr,
        )
        return 1
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    platforms = ["cpu"] if chosen.cpu_only else ["cpu", "gpu"]
    note = f"GPU: {'none used' if chosen.cpu_only else ', '.join(gpus)}. CPU: {machine()}."
    print(note, flush=True)
    grid = itertools.product(chosen.rows, chosen.replicates, ("weighted", "stratified"))
    write("devices", pd.DataFrame(row for cell in grid for row in measure(*cell, platforms)), note)
    return 0


if __name__ == "__main__":
    os.environ["JAXGPS_NO_CACHE"] = "1"  # so that compilation is timed
    sys.exit(main())
