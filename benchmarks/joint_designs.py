"""Designs for curves in two variables. Each gives a frame, with the rows' true mean as `mean`.

With `at`, everyone has those values: an exposure is set, and a modifier is what people are drawn
at. The truth is then the average of `mean`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit


def _frame(z: np.ndarray, mean: np.ndarray, y: np.ndarray, **variables: np.ndarray) -> pd.DataFrame:
    columns = {f"z{j + 1}": each for j, each in enumerate(z)}
    return pd.DataFrame(columns | variables | {"y": y, "mean": mean})


def _given(at: dict, name: str, own: np.ndarray) -> np.ndarray:
    return np.full(len(own), float(at[name])) if name in at else own


def _people(rng: np.random.Generator, n: int, at: dict, age: np.ndarray) -> tuple:
    """Whose first covariates rise, bend and spread with a standardized age."""
    age, z = _given(at, "b", age), rng.standard_normal((4, n))
    z[0] += 0.6 * age
    z[1] = z[1] * np.exp(0.15 * age) + 0.5 * np.sin(1.5 * age)
    t = _given(at, "a", 0.3 * age + 0.3 * z[0] + 0.3 * z[2] + rng.standard_normal(n))
    return age, z, t


def moving_optimum(rng, n, at):
    age, z, t = _people(rng, n, at, rng.uniform(-1.7, 1.7, n))
    mean = (
        -0.25 * (t - 0.7 * age) ** 2 + 0.2 * t * z[0] + np.cos(age) + z[0] + z[1] + 0.4 * z[2] ** 2
    )
    return _frame(z, mean, rng.normal(mean), a=t, b=age)


def fading_effect(rng, n, at):
    age, z, t = _people(rng, n, at, np.log(rng.gamma(6, 1 / 6, n)) * 2.3)
    mean = np.tanh(1.5 * t) * expit(-2 * age) * 1.5 + 0.3 * age + z[0] + 0.5 * z[1] * z[2]
    return _frame(z, mean, mean + rng.standard_t(5, n) * np.exp(0.2 * z[3]), a=t, b=age)


def same_at_every_age(rng, n, at):
    age, z, t = _people(rng, n, at, rng.standard_normal(n))
    mean = np.sin(t) + 0.3 * age**2 + z[0] + 0.5 * np.abs(z[2]) + 0.3 * t * z[3]
    return _frame(z, mean, rng.normal(mean), a=t, b=age)


def risk_by_age(rng, n, at):
    age, z, t = _people(rng, n, at, rng.uniform(-1.7, 1.7, n))
    mean = expit(-1 + 0.2 * t**2 + 0.3 * t * (1 - age) + 0.5 * age + 0.6 * z[0] - 0.5 * z[1])
    return _frame(z, mean, 1.0 * (rng.random(n) < mean), a=t, b=age)


def _doses(
    rng: np.random.Generator, n: int, at: dict, shared: float, skewed: bool = False
) -> tuple:
    z, noise = rng.standard_normal((5, n)), rng.standard_normal((3, n))
    errors = np.sqrt(shared) * noise[0] + np.sqrt(1 - shared) * noise[1:]
    doses = errors + np.array([0.4 * z[0] + 0.3 * np.abs(z[1]), 0.3 * z[0] - 0.4 * np.tanh(z[2])])
    a, b = np.exp(doses / 2) if skewed else doses
    return z, _given(at, "a", a), _given(at, "b", b)


def synergy(rng, n, at):
    z, a, b = _doses(rng, n, at, 0.4)
    mean = (
        np.sin(a)
        + 0.15 * b**2
        + 0.5 * np.tanh(a) * b
        + 0.25 * b * z[0]
        + z[0]
        + np.abs(z[1])
        - 0.6 * z[2]
    )
    return _frame(z, mean, rng.normal(mean), a=a, b=b)


def skewed_pollutants(rng, n, at):
    z, a, b = _doses(rng, n, at, 0.5, skewed=True)
    mean = np.log(a + 0.3) + 2 * a * b / (1 + a * b) + z[0] + 0.4 * z[1] ** 2 + 0.4 * z[2] * z[3]
    return _frame(z, mean, rng.normal(mean), a=a, b=b)


def no_interaction(rng, n, at):
    z, a, b = _doses(rng, n, at, 0.5)
    mean = np.tanh(a) - 0.2 * b**2 + z[0] + 0.5 * z[1] ** 2 + np.tanh(z[2])
    return _frame(z, mean, rng.normal(mean), a=a, b=b)


def counts_of_two(rng, n, at):
    z, a, b = _doses(rng, n, at, 0.3)
    mean = np.exp(0.3 * np.tanh(a) + 0.2 * b - 0.1 * a * b + 0.4 * z[0] - 0.3 * z[2])
    return _frame(z, mean, rng.poisson(mean) * 1.0, a=a, b=b)


class Design(NamedTuple):
    draw: Callable[[np.random.Generator, int, dict], pd.DataFrame]
    modifier: bool  # whether b is a covariate, and not a second exposure
    family: str = "gaussian"
    parallel: bool = False  # whether the two do not interact

    def exposure(self, data: pd.DataFrame) -> str:
        covariates = " + ".join(data.filter(regex="^z"))
        return f"a ~ b + {covariates}" if self.modifier else f"a + b ~ {covariates}"


DESIGNS = {
    "By age: a moving optimum": Design(moving_optimum, True),
    "By age: an effect that fades": Design(fading_effect, True),
    "By age: the same at every age": Design(same_at_every_age, True, parallel=True),
    "By age: a risk": Design(risk_by_age, True, "binomial"),
    "Two doses: synergy": Design(synergy, False),
    "Two doses: skewed": Design(skewed_pollutants, False),
    "Two doses: no interaction": Design(no_interaction, False, parallel=True),
    "Two doses: counts": Design(counts_of_two, False, "poisson"),
}
