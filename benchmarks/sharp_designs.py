"""Populations with a sharp dose-response curve, small ones, and ones with real outcomes.

`SHARP` and `HARDER` were used to develop the local shapes of `s(t)`. `SHARP_HELD_OUT` were not run
until those were done. In `REAL`, covariates and outcomes are real, and only the dose and its effect
are made up: a plasmode simulation (Franklin and others 2014, CSDA 72:219).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from curve_designs import Design, People, yes_or_no
from scipy.special import expit


class Sized(NamedTuple):
    design: Design
    n: int
    breaks: tuple[tuple[str, float], ...] = ()  # the true jumps and kinks


def _mild(curve: Callable) -> Design:
    def design(rng, n):
        a, b, c, d, _ = z = rng.normal(size=(5, n))
        dose = rng.normal(0.5 * a + 0.4 * (np.abs(b) - 0.8) + 0.3 * c)
        return People(z, dose, lambda t: curve(t) + a + np.abs(b) + d / 2)

    return design


def _tangled(curve: Callable) -> Design:
    """Confounded through a square and a product. The curve may differ by a confounder."""

    def design(rng, n):
        a, b, c, d, _ = z = rng.normal(size=(5, n))
        dose = rng.normal(0.7 * a + (b**2 - 1) / 2 + 0.4 * c * d)
        return People(z, dose, lambda t: curve(t, a) + a + 0.7 * b**2 + 0.6 * c * d)

    return design


def _capped(middle: float, spread: float, logit: Callable) -> Design:
    """After the simulations of arXiv:2406.05607, on the highly adaptive lasso."""

    def design(rng, n):
        w = rng.normal(size=n)
        dose = rng.normal(middle - w / 2, spread, n).clip(0, 5)
        return People([w], dose, lambda t: expit(logit(t, w)), yes_or_no, "binomial")

    return design


def _quickening(t, w):
    return 1.5 * (t + np.where(t > 2, np.sin(0.64 * (t**2 - 4)), 0)) - 2 * (w + 2)


def _working(t, w):
    return np.where((t >= 2) & (t < 4), t, 0) + w * (1 - t / 2) - 2


def skewed_risk(rng, n):
    z = rng.normal(size=(4, n))

    def risk(t):
        return expit(1.6 * np.minimum(t, 1.2) - 0.9 * (t > 2.5) + 0.7 * z[0] + 0.4 * z[1] - 1.5)

    return People(z, rng.lognormal(z[0] / 2, 0.8), risk, yes_or_no, "binomial")


def onset(rng, n):
    """Hardly anyone has an event below a threshold."""
    z = rng.normal(size=(1, n))
    dose = rng.normal(z[0] / 2)
    return People(z, dose, lambda t: expit(z[0] / 2 - 6 * (t <= 0.3)), yes_or_no, "binomial")


def toxic_counts(rng, n):
    age, z = rng.uniform(20, 80, n), rng.normal(size=(3, n))
    dose = rng.gamma(3, np.exp(0.012 * age + 0.3 * (z[0] > 0.5)))

    def rate(t):
        return np.exp(
            0.0004 * age**2 - 1 + 0.6 * (z[0] > 0.5) + 0.12 * np.maximum(t - 7, 0).clip(0, 12)
        )

    return People([age, *z], dose, rate, lambda r, mean: r.poisson(mean), "poisson")


def notch(rng, n):
    """With long-tailed errors."""
    z = rng.uniform(-2, 2, (6, n))
    level = np.sin(2 * z[0]) + z[1] * (z[2] > 0)
    dose = 0.7 * level + rng.logistic(size=n) / 1.5

    def response(t):
        return level + 0.4 * t - 1.3 * (np.abs(t - 0.5) < 0.3)

    return People(z, dose, response, lambda r, mean: mean + 0.7 * r.standard_t(3, len(mean)))


def clinics(rng, n):
    """A guideline's cut-off, in whole units, with patients in clinics."""
    clinic, z = rng.integers(80, size=n), rng.normal(size=(3, n))
    shared = rng.normal(size=(2, 80))[:, clinic] if n < 10**5 else rng.normal(size=(2, n))
    dose = np.round(30 + 4 * z[0] + 3 * np.abs(z[1]) + 3 * shared[0] + 7 * rng.normal(size=n))

    def response(t):
        return z[0] + np.abs(z[1]) + 0.02 * t + 0.9 * (t >= 35)

    def noise(r, mean):
        return r.normal(mean + 0.5 * shared[1])

    return People(z, dose, response, noise, sampling={"cluster": clinic})


def two_peaks(rng, n):
    z = rng.normal(size=(5, n))
    dose = 10 * rng.beta(2 * np.exp(0.35 * z[0]), 2 * np.exp(0.25 * z[1] * z[2]))

    def risk(t):
        peaks = 2 * np.exp(-(((t - 3) / 0.5) ** 2)) + 1.5 * np.exp(-(((t - 7) / 0.3) ** 2))
        return expit(peaks - 1.2 + 0.7 * z[0] - 0.5 * z[1] * z[2])

    return People(z, dose, risk, yes_or_no, "binomial")


SHARP = {
    "jump": Sized(_mild(lambda t: 1.0 * (t > 0.3)), 1000, (("jump", 0.3),)),
    "hockey stick": Sized(_mild(lambda t: 1.5 * np.maximum(t - 0.4, 0)), 5000, (("kink", 0.4),)),
    "steep": Sized(_mild(lambda t: 1.5 * expit(8 * t - 2.4)), 2000),
    "bump": Sized(_mild(lambda t: 0.3 * t + 1.2 * np.exp(-25 * (t + 0.3) ** 2)), 2000),
    "waves": Sized(_capped(2, 2, _quickening), 1000),
    "window": Sized(_capped(2.5, 1, _working), 1000, (("jump", 2), ("jump", 4))),
    "small": Sized(_mild(np.tanh), 120),
}
HARDER = {
    "modified jump": Sized(
        _tangled(lambda t, a: (t > 0.8) * (1 + 0.6 * a)), 2000, (("jump", 0.8),)
    ),
    "stairs": Sized(
        _tangled(lambda t, _: 0.8 * (t > -1) + 0.8 * (t > 0.1) - (t > 1.3)),
        2000,
        (("jump", -1), ("jump", 0.1), ("jump", 1.3)),
    ),
    "chirp": Sized(
        _tangled(lambda t, _: 0.7 * np.sin(0.6 * (np.clip(t, -2.5, 2.8) + 2.5) ** 2)), 2000
    ),
    "faint jump": Sized(_mild(lambda t: 0.3 * t + 0.45 * (t > -0.2)), 1000, (("jump", -0.2),)),
    "skewed risk": Sized(skewed_risk, 3000, (("kink", 1.2), ("jump", 2.5))),
}
SHARP_HELD_OUT = {
    "toxic counts": Sized(toxic_counts, 3000, (("kink", 7), ("kink", 19))),
    "notch": Sized(notch, 1500, (("jump", 0.2), ("jump", 0.8))),
    "clinics": Sized(clinics, 2000, (("jump", 34.5),)),
    "two peaks": Sized(two_peaks, 3000),
}


@functools.cache
def _real(source: str) -> tuple[np.ndarray, np.ndarray]:
    """Covariates × people, and their outcomes."""
    if source == "RAND":  # the Health Insurance Experiment's visits to a doctor
        from statsmodels.datasets import randhie

        table, outcome = randhie.load_pandas().data, "mdvis"
    else:
        from causaldata import nhefs

        table, outcome = nhefs.load_pandas().data, source
        columns = ["age", "sex", "race", "school", "smokeyrs", "smokeintensity", "wt71", "ht"]
        table = table[[*columns, outcome]].astype(float).dropna()
    return table.drop(columns=outcome).to_numpy(float).T, table[outcome].to_numpy(float)


def _by_regression(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    design = np.vstack([np.ones(len(y)), z]).T
    return design @ np.linalg.lstsq(design, y)[0]


def _by_trees(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Trained on the very outcomes, so it knows what is peculiar to small groups of people."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    return HistGradientBoostingRegressor(max_iter=30, random_state=0).fit(z.T, y).predict(z.T)


def _plasmode(source: str, effect: str, prognosis: Callable = _by_regression) -> Design:
    """Those with the worse prognosis get the higher dose. It adds to the outcome, or thins it."""

    @functools.cache
    def score() -> np.ndarray:
        found = prognosis(*_real(source))
        return 0.6 * (found - found.mean()) / found.std()

    def design(rng, n):
        every, outcomes = _real(source)
        drawn = rng.integers(len(outcomes), size=n)
        z, y, dose = every[:, drawn], outcomes[drawn], rng.normal(score()[drawn])
        if effect == "adds":
            return People(z, dose, lambda t: y + outcomes.std() / 4 * np.tanh(t), 0.0)
        family = "binomial" if y.max() == 1 else "poisson"

        def thinned(r, _):
            return r.binomial(y.astype(int), expit(1 + dose / 2))

        return People(z, dose, lambda t: y * expit(1 + t / 2), thinned, family)

    return design


REAL = {
    "RAND visits": Sized(_plasmode("RAND", "adds"), 1000),
    "RAND visits, 4,000 rows": Sized(_plasmode("RAND", "adds"), 4000),
    "RAND visits as counts": Sized(_plasmode("RAND", "thins"), 1000),
    "NHEFS weight gain": Sized(_plasmode("wt82_71", "adds"), 500),
    "NHEFS deaths": Sized(_plasmode("death", "thins"), 1000),
    "RAND visits, dose from boosted trees": Sized(_plasmode("RAND", "adds", _by_trees), 1000),
}
