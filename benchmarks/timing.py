"""What the timing scripts share."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

EXPOSURE = "t ~ " + " + ".join(f"z{j}" for j in range(1, 11))


class Timing(NamedTuple):
    seconds: float  # the best of the runs after the first
    first: float  # what the first run took beyond that: compilation, for jaxgps
    result: Any


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return Timing(min(seconds[1:]), max(seconds[0] - min(seconds[1:]), 0), result)


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"
