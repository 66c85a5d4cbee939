"""The speed of the calls that users make: `s(t)` beside mgcv at its fastest, and `y ~ t` with its
check for bias. It needs 16 GB of memory. Run nothing else meanwhile.
"""

import argparse
import itertools
import os
import subprocess
import tempfile

import pandas as pd
from probes import curved
from reporting import HERE, machine, probe, write
from timing import duration

COVARIATES = 10


def _repeats(n: int) -> int:
    return 1 if n > 10**5 else 3 if n > 10**4 else 5


def with_bam(n: int, family: str) -> float:
    """Its own two threads are faster without those of BLAS."""
    with tempfile.NamedTemporaryFile() as file:
        curved(n, COVARIATES, family)[0].to_numpy().T.tofile(file.name)
        command = ["Rscript", HERE / "bam_discrete.R", file.name, str(n), family, str(_repeats(n))]
        printed = subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    return min(map(float, printed.split()))


def beside_bam() -> None:
    rows, seconds = [], {}
    for family, n in itertools.product(("gaussian", "binomial"), (10**3, 10**4, 10**5, 10**6)):
        ours, theirs = probe("smooth", n, COVARIATES, family, _repeats(n)), with_bam(n, family)
        seconds[family, n] = ours["seconds"]
        rows.append(
            {
                "family": family,
                "rows": f"{n:,}",
                "`s(t)`": duration(ours["seconds"]),
                "bam": duration(theirs),
                "bam's time ÷ that": f"{theirs / ours['seconds']:.1f}×",
                "peak memory": f"{ours['memory'] / 1e9:.1f} GB",
            }
        )
    programs, unscreened = (
        " and ".join(
            duration(probe("smooth", n, COVARIATES, "gaussian", _repeats(n), variant)["seconds"])
            for n in (10**5, 10**6)
        )
        for variant in ("programs", "unscreened")
    )
    huge = probe("smooth", 10**7, COVARIATES, "gaussian", 1)
    wide = probe("smooth", 1000, 200, "gaussian", 3)["seconds"]
    note = (
        f"Ten million Gaussian rows take {duration(huge['seconds'])}, which is "
        f"{huge['seconds'] / seconds['gaussian', 10**6]:.1f} times a million's, in "
        f"{huge['memory'] / 1e9:.0f} GB. "
        f"The table's two largest Gaussian fits take {unscreened} without screening the terms, "
        f"and {programs} with the passes as JAX programs. With 200 covariates, 1,000 rows take "
        f"{duration(wide)}. {machine()}."
    )
    write("speed-smooth", pd.DataFrame(rows), note)


def with_the_check() -> None:
    rows = []
    for n in (10**3, 10**4, 10**5, 10**6, 10**7):
        plain, whole = probe("checked", n, _repeats(n))
        rows.append([f"{n:,}", duration(plain), duration(whole), f"{whole / plain - 1:.1f}×"])
    columns = ["rows", "`check=False`", "the default call", "the check ÷ the fit"]
    write("speed-check", pd.DataFrame(rows, columns=columns), f"{machine()}.")


if __name__ == "__main__":
    parts = {"bam": beside_bam, "check": with_the_check}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().only:
        parts[name]()
