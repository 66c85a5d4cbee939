"""How long an ordinary analysis keeps its user waiting, from the start of a process."""

import argparse
import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

import matplotlib.font_manager
import pandas as pd
from causaldata import nhefs
from reporting import HERE, machine, probe, write
from timing import duration

import jaxgps

ROUNDS = 3


def _process(*command: Any, cache: str = "", **more: str) -> tuple[float, str]:
    start = time.perf_counter()
    output = subprocess.check_output(
        command, env=os.environ | {"XDG_CACHE_HOME": cache} | more, text=True
    )
    return time.perf_counter() - start, output


def _round(file: str, with_r: bool) -> dict[str, float]:
    analysis = sys.executable, HERE / "analysis.py", file
    fonts = matplotlib.get_cachedir()  # which matplotlib lists once, whoever first uses it
    with tempfile.TemporaryDirectory() as cache:
        runs = {
            "`import jax, pandas, formulaic`": _process(
                sys.executable, "-c", "import jax, pandas, formulaic"
            ),
            "The analysis, on a machine new to jaxgps": (ours := _process(*analysis, cache=cache)),
            "The same again, in a new process": _process(*analysis, cache=cache),
            "Its first fit alone, again in a new process": _process(
                *analysis, "--first", cache=cache
            ),
        }
    for name, flag in (
        ("`s(t)` with its summary and plot", "--smooth"),
        ("Cox fit with a spline", "--cox"),
    ):
        with tempfile.TemporaryDirectory() as cache:
            runs[f"A first {name}, on a new machine"] = _process(
                *analysis, flag, cache=cache, MPLCONFIGDIR=fonts
            )
    if with_r and shutil.which("Rscript"):
        runs["The same steps in plain R"] = theirs = _process("Rscript", HERE / "analysis.R", file)
        assert abs(float(theirs[1]) / float(ours[1]) - 1) < 1e-4
    return {name: seconds for name, (seconds, _) in runs.items()}


def main(table: str = "speed-waiting", with_r: bool = True) -> None:
    compileall.compile_dir(jaxgps.__path__[0], quiet=1)  # as installing it does
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        nhefs.load_pandas().data.to_csv(file.name, index=False)
        rounds = pd.DataFrame([_round(file.name, with_r) for _ in range(ROUNDS)])
    rows = [
        (name, duration(times.median()), f"{statistics.median(times / rounds.iloc[:, 0]):.2f}×")
        for name, times in rounds.items()
    ]
    note = (
        f"Medians of {ROUNDS} rounds on {machine()}. Fifty refits on 500 to 1,000 rows and 1 to 10 "
        f"covariates compile {probe('refits')} programs after the first."
    )
    write(table, pd.DataFrame(rows, columns=["work", "time", "over the imports"]), note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--newest", action="store_true", help="for the table on the newest JAX")
    if parser.parse_args().newest:
        main("speed-waiting-newest", with_r=False)
    else:
        main()
