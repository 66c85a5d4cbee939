"""Measurements that need a fresh process: `python probes.py NAME ARGUMENT...` prints JSON."""

import json
import os
import resource
import sys

from timing import EXPOSURE, timed


def _frame(n: int):
    """Like the paper's design, drawn in place by NumPy so that nothing compiles or peaks early."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    columns = rng.standard_normal((12, n))
    for z in columns[:10]:
        columns[10] += z / 4
    columns[11] += columns[10] + columns[0]
    return pd.DataFrame(columns.T, columns=[*(f"z{j}" for j in range(1, 11)), "t", "y"], copy=False)


def _peak() -> int:
    """Bytes. Linux's ru_maxrss would start from the parent's peak."""
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return 1024 * int(next(line for line in status if "VmHWM" in line).split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def refits() -> int:
    import jax

    import jaxgps

    os.environ["JAXGPS_NO_CACHE"] = "1"
    events, data = [], _frame(1000)
    jaxgps.fit(data, "y ~ t", EXPOSURE)
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for step in range(50):
        exposure = " + ".join(EXPOSURE.split(" + ")[: 1 + step % 10])
        jaxgps.fit(data.head(500 + step * 500 // 49), "y ~ t", exposure)
    return sum(name.endswith("backend_compile_duration") for name in events)


def long_day(fits: str) -> list[tuple[int, int, int]]:
    """Fits that each need a program of their own: their count, memory maps and peak bytes."""
    import numpy as np

    import jaxgps

    os.environ["JAXGPS_NO_CACHE"] = "1"
    data, found = _frame(500), []
    for i in range(1, int(fits) + 1):
        if i % 10:
            jaxgps.m_estimate(lambda mean, y: y - mean, 0.0, np.arange(i + 2.0))
        else:
            density = jaxgps.student_t(3 + i / 100)
            jaxgps.fit(data, "y ~ t", "t ~ z1", method="weighted", density=density, check=False)
        if i % (int(fits) // 5) == 0:
            with open("/proc/self/maps") as maps:
                found.append((i, len(maps.readlines()), _peak()))
            print(found[-1], file=sys.stderr)
    return found


def large(method: str, n: str) -> dict[str, float]:
    import jaxgps

    jaxgps.fit(_frame(1000), "y ~ t", EXPOSURE, method=method, check=False)
    data = _frame(int(n))
    before = _peak()
    timing = timed(lambda: jaxgps.fit(data, "y ~ t", EXPOSURE, method=method, check=False).bse, 2)
    return {"seconds": timing.seconds, "memory": (_peak() - before) / data.memory_usage().sum()}


def curved(n: int, covariates: int, family: str):
    """With nonlinear confounding: the data, and the exposure's formula."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    *z, t, y = columns = rng.standard_normal((covariates + 2, n))
    t += z[0] / 2 + z[1] ** 2 / 3
    mean = np.sin(t) + z[0] + z[1] ** 2 / 2 + z[2] * z[3] / 3
    y[:] = y + mean if family == "gaussian" else rng.logistic(size=n) < mean
    names = [f"z{j}" for j in range(len(z))]
    data = pd.DataFrame(columns.T, columns=[*names, "t", "y"], copy=False)
    return data, "t ~ " + " + ".join(names)


def unscreened(design, family, data, weights, pilot, *_):
    """In place of `screened`: every term, and the start that it would give."""
    return design, pilot.predict(design.variables, design.basis)


def smooth(n: str, covariates: str, family: str, repeats: str, variant: str = "") -> dict:
    """A whole curve with its intervals. The memory is the whole process's, in its first fit."""
    import numpy as np

    import jaxgps
    from jaxgps._nuisance import surface
    from jaxgps._runtime import passes

    if variant == "programs":
        passes._CPU_ROWS = 0
    elif variant == "unscreened":
        surface.screened = unscreened
    (data, exposure), peaks = curved(int(n), int(covariates), family), []

    def work() -> None:
        jaxgps.fit(data, "y ~ s(t)", exposure, family=family).predict(np.linspace(-1.5, 2, 19))
        peaks.append(_peak())

    return {"seconds": timed(work, int(repeats)).seconds, "memory": peaks[0]}


def checked(n: str, repeats: str) -> list[float]:
    """The default fit, without the check for bias and with it."""
    import jaxgps

    data = _frame(int(n))
    return [
        timed(lambda: jaxgps.fit(data, "y ~ t", EXPOSURE, check=check).bse, int(repeats)).seconds  # noqa: B023
        for check in (False, True)
    ]


def memory(kind: str) -> list[int]:
    """The peak after a run, and after one ten times as long."""
    import jaxgps

    peaks = []
    for scale in (1, 10):
        if kind == "bootstrap":
            options = {"variance": "bootstrap", "replicates": 20_000 * scale}
            jaxgps.fit(_frame(1000), "y ~ t", EXPOSURE, method="weighted", **options)
        else:
            options = {"datasets": 128 * scale, "reference_datasets": 0}
            jaxgps.simulation.run(jaxgps.simulation.Scenario(), ["weighted/bootstrap"], **options)
        peaks.append(_peak())
    return peaks


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
