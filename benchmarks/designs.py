"""Data-generating processes with a known curve, beyond the paper's."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, random

from jaxgps.simulation import Design

LINE = {"Intercept": 0.0, "t": 1.0}


def _linear(
    name: str,
    n: int,
    covariates: Callable[[Array, int], Array],
    on_exposure: list[float],
    on_outcome: list[float],
    modification: float = 0.0,
    unequal: float = 0.0,
) -> Design:
    """Covariates have mean zero, so the average slope is 1 however the first one modifies it."""

    def generate(key: Array) -> dict[str, Array]:
        for_z, for_noise = random.split(key)
        z, noise = covariates(for_z, n), random.normal(for_noise, (2, n))
        spread = jnp.exp(unequal * jnp.tanh(z[:, -1]))
        t = z @ jnp.array(on_exposure) + spread * noise[0]
        y = t * (1 + modification * z[:, 0]) + z @ jnp.array(on_outcome) + spread * noise[1]
        return {"z": z, "t": t, "y": y}

    return Design(generate, LINE, name)


def _binary(*chances: float) -> Callable[[Array, int], Array]:
    p = jnp.array(chances)
    return lambda key, n: random.bernoulli(key, p, (n, len(chances))) - p


def _factor(*chances: float) -> Callable[[Array, int], Array]:
    def dummies(key: Array, n: int) -> Array:
        p = jnp.array(chances)
        return (jax.nn.one_hot(random.choice(key, len(p), (n,), p=p), len(p)) - p)[:, 1:]

    return dummies


def _ages(key: Array, n: int) -> Array:
    return (random.randint(key, (n, 1), 20, 61) - 40) / 12


def _ages_and_sex(key: Array, n: int) -> Array:
    first, second = random.split(key)
    return jnp.column_stack([_binary(0.5)(first, n), _ages(second, n)])


def _skewed(key: Array, n: int) -> Array:
    keys = random.split(key, 3)
    lognormal = jnp.exp(0.6 * random.normal(keys[0], (n, 2))) - math.exp(0.18)
    exponential = random.exponential(keys[1], (n, 1)) - 1
    return jnp.column_stack([_binary(0.3, 0.5)(keys[2], n), lognormal, exponential])


def awkward_designs() -> list[Design]:
    """Skewed and discrete covariates, unequal variances, and slopes that differ between rows."""
    skewed = ([0.6, -0.5, 0.5, 0.3, 0.3], [1.0, 1.0, -0.8, 0.9, 0.5])
    seven = _binary(0.5, 0.3, 0.4, 0.6, 0.2, 0.5, 0.7)
    of_seven = ([0.9, 0.53, -0.71, 0.37, 0.61, -0.29, 0.45], [1, -1, 0.8, 1.2, 0.5, 0.9, -0.7])
    three = _binary(0.5, 0.3, 0.6)
    many = [0.15 * level for level in range(1, 30)]
    return [
        _linear("skewed", 1000, _skewed, *skewed),
        _linear("skewed, unequal variances, modified", 1000, _skewed, *skewed, 0.8, 0.4),
        _linear("seven binary", 2000, seven, *of_seven),
        _linear("seven binary, modified", 500, seven, *of_seven, 0.8, 0.4),
        _linear("three binary, modified", 1000, three, [1, 0.6, -0.3], [1, -1, 1.5], 1.0, 0.4),
        _linear("three binary, equal effects", 1000, three, [0.6, 0.6, 0.6], [1, -1, 1.5], 0.5),
        _linear(
            "four binary",
            2000,
            _binary(0.5, 0.3, 0.6, 0.45),
            [1, 0.62, -0.35, 0.8],
            [1, -1, 1.5, 0.7],
        ),
        _linear(
            "five binary, modified",
            1000,
            _binary(0.5, 0.3, 0.6, 0.45, 0.2),
            [0.7, 0.45, -0.3, 0.55, 0.2],
            [1, -1, 1.5, 0.7, 1],
            0.5,
            0.3,
        ),
        _linear(
            "one factor, modified",
            1000,
            _factor(0.25, 0.25, 0.25, 0.25),
            [0.5, 1.2, 2],
            [2, -1, 1],
            2.0,
            0.5,
        ),
        _linear(
            "one factor of 30 levels",
            2000,
            _factor(*[1 / 30] * 30),
            many,
            [math.sin(3 * k) for k in range(29)],
            1.0,
        ),
        _linear("integer ages, modified", 1000, _ages, [0.8], [1.0], 0.5, 0.3),
        _linear(
            "integer ages and sex, modified", 2000, _ages_and_sex, [0.7, 0.6], [2.0, -0.5], 1.0, 0.3
        ),
    ]
