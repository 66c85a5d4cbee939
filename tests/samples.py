"""Data that many tests share. Sizes stay small, so that they share compiled programs."""

import contextlib
import functools
import json
import os
import re
import subprocess
import sys
import warnings
from concurrent.futures import wait
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxgps
from jaxgps._runtime import compiling

OUTCOME, EXPOSURE = "y ~ t", "t ~ a + b + c"
METHODS = ["naive", "weighted", "stratified", "balanced", "adjusted", "doubly_robust", "flexible"]
NHEFS_EXPOSURE = (
    "smkintensity82_71 ~ sex + race + age + I(age**2) + C(education) + smokeintensity"
    " + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71"
    " + I(wt71**2)"
)


def confounded(seed=0, n=500):
    """The true slope of y is 2. `event` and `count` are other outcomes, `dose` a positive t."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=n), rng.normal(5, 2, n), rng.integers(0, 2, n).astype(float)
    t = 3 + 0.25 * a - 0.08 * b + 0.3 * c + rng.normal(size=n)
    columns = {
        "y": 1 + 2 * t + a - 0.5 * b + rng.normal(size=n),
        "event": (rng.logistic(size=n) < 0.4 * (t - 3) + 0.5 * a) * 1.0,
        "count": rng.poisson(np.exp(0.2 * t + 0.3 * a)) * 1.0,
        "dose": np.exp(t / 3),
        "site": rng.integers(0, 50, n),
        "s": rng.uniform(0.5, 2, n),
    }
    return pd.DataFrame({"a": a, "b": b, "c": c, "t": t} | columns)


def fit(data, outcome=OUTCOME, exposure=EXPOSURE, **options):
    return jaxgps.fit(data, outcome, exposure, **options)


@functools.cache
def nhefs():
    from causaldata import nhefs as source

    data = source.load_pandas().data.query("smokeintensity <= 25").dropna(subset="wt82_71")
    return data.astype(float)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
        yield


def assert_same(one, other, rtol=1e-9):
    np.testing.assert_allclose(one.params, other.params, rtol=rtol)
    np.testing.assert_allclose(one.bse, other.bse, rtol=rtol)


def in_a_new_process(code, cwd=None, **environment):
    """What the code prints, as JSON."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)} | environment
    command = [sys.executable, "-c", f"import jax, jaxgps, json\nfrom samples import *\n{code}"]
    done = subprocess.run(
        command, env=environment, cwd=cwd, check=True, stdout=subprocess.PIPE, timeout=300
    )
    return json.loads(done.stdout)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    found = []
    # An earlier fit may have started a program that it never needed.
    wait([each._compiled for each in list(compiling._kept.values()) if each._compiled])

    def listen(event, duration, **_):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def surveyed():
    """Twelve strata of three clusters, numbered within them. One cluster has no outcomes."""
    data = confounded()
    data = data.assign(stratum=data.site % 12, psu=data.site // 12 % 3)
    data.loc[data.site == 13, "y"] = np.nan
    data.loc[::17, "s"] = 0
    return data


def imputed(count=5):
    """Completions of the same rows. Pooling does not care how they were made."""
    data, rng = confounded(n=120), np.random.default_rng(1)
    gaps = data.index % 3 == 0
    return [
        data.assign(
            y=data.y + gaps * rng.normal(0, 2, 120), t=data.t + gaps * rng.normal(0, 0.5, 120)
        )
        for _ in range(count)
    ]


def with_outcomes(seed=0, n=500):
    """`confounded`, with tied times to an event, categories and costs."""
    data, rng = confounded(seed, n), np.random.default_rng(seed + 1000)
    pull = 0.4 * (data.t - 3) + 0.5 * data.a
    time, censored = rng.exponential(4 / np.exp(pull)), rng.uniform(2, 12, n)
    choice = rng.gumbel(size=(n, 3)) + np.outer(pull, [0, 1, -1])
    return data.assign(
        time=np.ceil(10 * np.minimum(time, censored)) / 10,
        died=1 * (time < censored),
        entry=np.floor(10 * np.minimum(time, censored) * rng.uniform(-1, 0.9, n)).clip(0) / 10,
        grade=np.digitize(pull + rng.logistic(size=n), [-1, 0.2, 1.3]),
        kind=np.array(["bus", "car", "foot"])[choice.argmax(1)],
        cost=(rng.random(n) < 0.8) * rng.gamma(2, 100 * np.exp(pull / 2)),
    )


def with_causes(seed=0, n=500):
    """`with_outcomes`, whose events have two causes. A high dose favours the second."""
    data = with_outcomes(seed, n)
    second = np.random.default_rng(seed + 2000).logistic(size=n) < 0.6 * (data.t - 3) - 0.3
    return data.assign(status=data.died * (1 + second))


REPLICATES = [f"w{j}" for j in range(20)]


def with_replicates():
    """`with_causes`, and Fay's weights for 25 pairs of clusters, by signs drawn at random."""
    data = with_causes()
    signs = np.random.default_rng(0).choice([-1, 1], (25, len(REPLICATES)))
    factors = 1 + 0.7 * signs[data.site // 2] * np.where(data.site % 2, 1, -1)[:, None]
    return data.join(pd.DataFrame(factors * data[["s"]].to_numpy(), columns=REPLICATES))


def said(pattern, call, *arguments, **options):
    """The match in the call's error, or in one of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call(*arguments, **options)
        except jaxgps.InputError as error:
            caught = [error]
    messages = "\n".join(str(getattr(each, "message", each)) for each in caught)
    found = re.search(pattern, messages)
    assert found, messages
    return found
