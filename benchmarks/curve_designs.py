"""Populations whose dose-response curve is known. The analyst lists the covariates, and no more.

Each function draws n people. `PUBLISHED` follow simulation studies in the literature. `AWKWARD`
were invented, and used to develop the flexible method. `HELD_OUT` were not used until it was done.
`FOR_ONE_PART` were made for the ablation, each for a kind of term that no other design needs.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr


@dataclass
class People:
    covariates: Any  # columns, as the analyst has them
    dose: np.ndarray
    response: Callable[[Any], np.ndarray]  # everyone's mean outcome at a dose
    noise: Any = 1.0  # a standard deviation, or a function of the generator and the means
    family: str = "gaussian"
    sampling: dict[str, np.ndarray] = field(default_factory=dict)  # options of `fit`


Design = Callable[[Generator, int], People]


def yes_or_no(rng, risk):
    return rng.binomial(1, risk)


def gares(rng, n):
    """Garès, Chauvet and Hajage (2022), with R² = 0.4."""
    z = rng.normal(size=(10, n))
    on_dose = np.array([1, 1.5, 2, 3, -2, -2, 1, 1.5, 2, 3])
    on_outcome = np.array([0.2, 0.3, -0.4, -0.3, -0.2, 0.15, 0.2, -0.2, -0.2, 0.2]) / 2**0.5
    dose = on_dose @ z + np.linalg.norm(on_dose) * 1.5**0.5 * rng.normal(size=n)
    return People(z, dose, lambda t: t + on_outcome @ z, (0.5 - on_outcome @ on_outcome) ** 0.5)


def kennedy(rng, n):
    """After Kennedy, Ma, McHugh and Small (2017)."""
    a, b, c, d = z = rng.normal(size=(4, n))
    mean = expit(0.1 * (a + b - c + 2 * d) - 0.8)

    def risk(t):
        return expit(1 + 0.1 * (2 * a + 2 * b + 3 * c - d + t * (1 - a + c)) - (0.13 * t) ** 3)

    return People(z, 20 * rng.beta(mean, 1 - mean), risk, yes_or_no, "binomial")


def wu(rng, n):
    """After the third scenario of Wu and others, as the CausalGPS package has it."""
    a, b, c, d = rng.normal(size=(4, n))
    e, f = rng.integers(-2, 3, n), rng.uniform(-3, 3, n)
    dose = 7.8 + 0.9 * (a + b - c + 2 * d + e + f) + 1.5 * c**2 + 5 * rng.normal(size=n)
    level = d + 2 * (e + f - a - b) - 3 * c - 1

    def response(t):
        return level + 0.0169 * (t - 20) ** 3 - (t - 20) * (1 + d + e + c**2) / 10

    return People([a, b, c, d, e, f], dose, response, 10)


def fong(rng, n):
    """After Fong, Hazlett and Imai (2018), with both models nonlinear."""
    z = (2 * rng.normal(size=(10, n)) + rng.normal(size=n)) / 5**0.5
    square = (z[1] + 0.5) ** 2
    dose = square + 0.4 * z[2:5].sum(0) + 1.5 * rng.normal(size=n)
    return People(z, dose, lambda t: t + 2 * square + z[3:6].sum(0) / 2, 5)


def hirano(rng, n):
    """Hirano and Imbens (2004)."""
    z = rng.exponential(size=(2, n))
    rate = z.sum(0)
    return People(z, rng.exponential(size=n) / rate, lambda t: t + rate * np.exp(-t * rate))


def colangelo(rng, n, covariates=20):
    """Colangelo and Lee, who have 100 covariates."""
    shocks = rng.normal(size=(covariates + 1, n)) / 2**0.5
    z = shocks[1:] + shocks[:-1]
    index = np.arange(1.0, covariates + 1) ** -2 @ z
    dose = ndtr(3 * index) - 0.5 + 0.75 * rng.normal(size=n)
    return People(z, dose, lambda t: 1.2 * (t + index) + t * (t + z[0]), 0.5 + ndtr(z[0]))


def steps(rng, n):
    z = rng.normal(size=(6, n))
    old, ill = z[0] > 0.4, z[1] < -0.7
    dose = old + 0.8 * ill + 0.3 * z[2] + rng.normal(size=n)
    return People(z, dose, lambda t: np.sin(t) + 1.5 * old + ill + 0.5 * z[2] + 0.3 * t * old)


def kinks(rng, n):
    z = rng.uniform(-2, 2, (5, n))
    first, second = np.abs(z[0] - 0.3), np.maximum(z[1], z[2])
    dose = 0.8 * first + 0.5 * second + rng.normal(size=n)
    return People(z, dose, lambda t: 0.8 * np.maximum(t - 1, 0) + 1.2 * first + second)


def triple(rng, n):
    z = rng.normal(size=(6, n))
    three, both = z[0] * z[1] * z[2], (z[3] > 0) & (z[4] > 0)
    dose = 0.4 * three + 0.9 * both + rng.normal(size=n)
    return People(z, dose, lambda t: 0.5 * t - 0.1 * t**2 + 0.6 * three + 1.2 * both)


def distorted(rng, n):
    """The analyst sees Kang and Schafer's transformations of the confounders."""
    a, b, c, d = rng.normal(size=(4, n))
    seen = [np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2]
    dose = 0.5 * (b / 2 - a - c / 4 - d / 10) + rng.normal(size=n)
    return People(seen, dose, lambda t: t + 2 * a + b + c + d)


def ridge(rng, n):
    """Confounding through a wave along a direction that is no covariate's own."""
    z = rng.normal(size=(8, n))
    wave = np.cos(z[:3].sum(0))
    dose = 0.8 * wave + 0.3 * z[3] + rng.normal(size=n)
    return People(z, dose, lambda t: np.tanh(2 * t) + wave + 0.5 * z[3])


def wiggle(rng, n):
    z = rng.normal(size=(4, n))
    dose = 10 * rng.beta(2 * np.exp(0.3 * z[0]), 2 * np.exp(0.2 * z[1]))
    return People(z, dose, lambda t: np.sin(1.3 * t) + z[0] - 0.5 * z[1] ** 2, 0.8)


def faint_bend(rng, n):
    """A curve that the data can barely tell from a line."""
    z = rng.normal(size=(5, n))
    dose = 0.5 * z[0] - 0.3 * z[1] + rng.normal(size=n)
    return People(z, dose, lambda t: 0.3 * t + 0.12 * np.sin(1.5 * t) + z[0] + z[1])


def costs(rng, n):
    age, smoker, income = rng.uniform(20, 80, n), rng.random(n) < 0.3, rng.lognormal(0, 0.8, n)
    dose = np.exp(0.02 * age + 0.4 * smoker - 0.3 * np.log(income) + 0.8 * rng.normal(size=n))

    def response(t):
        return np.exp(0.025 * age + 0.3 * smoker) * (1 + t) ** 0.3 / income**0.2

    return People([age, smoker, income], dose, response, lambda r, mean: r.gamma(0.7, mean / 0.7))


def rare_events(rng, n):
    z = rng.normal(size=(6, n))
    dose = 0.4 * z[0] + 0.3 * z[1] ** 2 + rng.normal(size=n)

    def risk(t):
        return expit(0.15 * t**2 + 0.2 * t + 0.7 * z[0] + 0.4 * z[1] ** 2 - 3.3)

    return People(z, dose, risk, yes_or_no, "binomial")


def counts(rng, n):
    z = rng.normal(size=(5, n))
    dose = rng.gamma(3, np.exp(0.3 * z[0] + 0.2 * np.abs(z[1])) / 3)

    def rate(t):
        return np.exp(0.6 * np.sqrt(t) + 0.4 * z[0] + 0.4 * np.abs(z[1]) - 0.1 * t * z[2] - 0.5)

    return People(z, dose, rate, lambda r, mean: r.poisson(r.gamma(3, mean / 3)), "poisson")


def clustered(rng, n):
    """Forty clusters with a confounder of their own, and unequal sampling weights."""
    cluster = np.arange(n) % (40 if n < 100_000 else n // 10)
    context, on_dose, on_outcome = rng.normal(size=(3, cluster.max() + 1))[:, cluster]
    z, rare = rng.normal(size=(3, n)), rng.random(n) < 0.5
    dose = 0.4 * (context + z[0] + on_dose) + 0.3 * rare + 0.8 * rng.normal(size=n)
    return People(
        [*z, context, rare],
        dose,
        lambda t: np.sin(t) + 0.5 * t * rare + 0.5 * context + z[0],
        lambda r, mean: r.normal(mean + 0.6 * on_outcome),
        sampling={"cluster": cluster, "sample_weights": np.where(rare, 1.0, 3.0)},
    )


@functools.cache
def _smokers():
    from causaldata import nhefs

    columns = ["age", "sex", "race", "school", "smokeyrs", "wt71", "ht", "smokeintensity"]
    return nhefs.load_pandas().data[columns].astype(float).dropna().to_numpy().T


def smokers(rng, n):
    """NHEFS's people with their real cigarettes a day, which heap at 10, 20 and 40."""
    *z, dose = _smokers()[:, rng.integers(_smokers().shape[1], size=n)]
    age, female, _, _, years, weight, height = z
    level = ((age - 35) / 15) ** 2 + weight / height**2 * 1e3 - 0.8 * female + np.sqrt(years) / 2
    return People(z, dose, lambda t: level + (2 - female) * t / (t + 15), 1.5)


def threshold(rng, n):
    z = rng.standard_t(5, (7, n))
    group = np.digitize(z[0], [-1, 0, 1.2])
    effect = np.array([0.0, 1, -0.5, 0.7])[group]
    dose = 5 + 0.7 * effect + 0.4 * np.tanh(z[1] * z[2]) + rng.logistic(size=n) / 2
    return People(z, dose, lambda t: 2 * expit(3 * (t - 5.5)) + effect + np.tanh(z[1] * z[2]))


def friedman(rng, n):
    a, b, c, d, _ = (z := rng.random((10, n)))[:5]
    shape = np.sin(np.pi * a * b) + 2 * (c - 0.5) ** 2 + d
    dose = shape + 0.7 * rng.normal(size=n)
    return People(z, dose, lambda t: 2 * shape + np.exp(-2 * (t - 1) ** 2) + 0.3 * t * z[4])


def categories(rng, n):
    region, job, z = rng.integers(0, 5, n), rng.integers(0, 3, n), rng.normal(size=(2, n))
    cell = (region == 1) & (job == 2) | (region == 3) & (z[0] > 0)
    dose = rng.weibull(1.5, n) * np.exp(0.5 * cell + 0.1 * region + 0.2 * z[1])
    dummies = [region == 1, region == 2, region == 3, region == 4, job == 1, job == 2]

    def risk(t):
        return expit(np.log1p(2 * t) + 1.2 * cell - 0.2 * region + 0.5 * z[1] - 1.2)

    return People([*dummies, *z], dose, risk, yes_or_no, "binomial")


def radial(rng, n):
    z = rng.normal(size=(6, n))
    distance = np.linalg.norm(z[:3], axis=0)
    dose = 0.9 * distance + np.exp(0.3 * z[3]) * rng.normal(size=n)

    def rate(t):
        return np.exp(0.5 * distance + 0.3 * np.cos(t) + 0.1 * t * (z[3] > 0))

    return People(z, dose, rate, lambda r, mean: r.poisson(mean), "poisson")


def incomes(rng, n):
    """Confounders with long tails, which act through their logarithms."""
    z = rng.normal(size=(5, n))
    level = z[:3].sum(0) / 2
    dose = 0.6 * level + rng.normal(size=n)
    return People(np.exp(1.5 * z), dose, lambda t: np.tanh(t) + 2 * level + np.sin(2 * z[0]))


def weak_pairs(rng, n):
    """Every pair of covariates interacts, and none enough to be found alone."""
    z, signs = rng.normal(size=(8, n)), np.random.default_rng(0).choice([-1, 1], (8, 8))
    level = 0.12 * np.einsum("in,ij,jn->n", z, np.triu(signs, 1), z)
    dose = 0.5 * level + 0.3 * z[0] + rng.normal(size=n)
    return People(z, dose, lambda t: np.tanh(t) + level + z[0])


def moving_peak(rng, n):
    """The best dose depends on a confounder."""
    z = rng.normal(size=(4, n))
    dose = 0.6 * z[0] + 0.3 * z[1] + rng.normal(size=n)
    return People(z, dose, lambda t: 3 * np.exp(-((t - np.tanh(z[0])) ** 2) / 2) + z[1], 0.5)


def _named(*designs: Design) -> dict[str, Design]:
    return {design.__name__.replace("_", " "): design for design in designs}


PUBLISHED = _named(gares, kennedy, wu, fong, hirano, colangelo)
AWKWARD = _named(
    steps,
    kinks,
    triple,
    distorted,
    ridge,
    wiggle,
    faint_bend,
    costs,
    rare_events,
    counts,
    clustered,
    smokers,
)
HELD_OUT = _named(threshold, friedman, categories, radial)
FOR_ONE_PART = _named(incomes, weak_pairs, moving_peak)


def study(design: Design, seed: int, n: int) -> tuple[pd.DataFrame, str, dict[str, Any]]:
    """A data set, its exposure formula, and the options that it calls for."""
    rng = np.random.default_rng(seed)
    people = design(rng, n)
    mean, noise = people.response(people.dose), people.noise
    y = noise(rng, mean) if callable(noise) else rng.normal(mean, noise)
    columns = {f"z{j}": np.asarray(z, float) for j, z in enumerate(people.covariates, 1)}
    data = pd.DataFrame(columns | people.sampling | {"t": people.dose, "y": y})
    options = {"family": people.family} | {name: name for name in people.sampling}
    return data, "t ~ " + " + ".join(columns), options


@functools.cache
def true_curve(design: Design, doses: tuple[float, ...] = ()) -> pd.Series:
    """By dose: by default at the 5%, 10%, ..., 95% quantiles."""
    people = design(np.random.default_rng(2**40), 400_000)
    at = doses or np.quantile(people.dose, np.arange(1, 20) / 20)
    weights = people.sampling.get("sample_weights")
    return pd.Series([np.average(people.response(t), weights=weights) for t in at], at)
