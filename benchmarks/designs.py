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


N = 1000
_ON_EXPOSURE = (0.3, -0.2, 0.2)
_ON_OUTCOME = (0.5, -0.4, 0.3)  # its squares sum to one half


def _confounded(
    name: str,
    truth: dict[str, float],
    exposure: Callable[[Array, Array], Array],
    outcome: Callable[[Array, Array, Array], Array],
    curve: Callable[[Array], list[Array]] | None = None,
) -> Design:
    """`exposure(key, predictor)` and `outcome(key, t, confounder)`, on three normal covariates."""

    def generate(key: Array) -> dict[str, Array]:
        keys = random.split(key, 3)
        z = random.normal(keys[0], (N, 3))
        t = exposure(keys[1], z @ jnp.array(_ON_EXPOSURE))
        return {"z": z, "t": t, "y": outcome(keys[2], t, z @ jnp.array(_ON_OUTCOME))}

    return Design(generate, truth, name, curve)


def _normal(key: Array, mean: Array) -> Array:
    return mean + random.normal(key, mean.shape)


def _line(key: Array, t: Array, confounder: Array) -> Array:
    return _normal(key, t + confounder)


def _risk(key: Array, t: Array, confounder: Array) -> Array:
    """The latent variable is uniform over the population, so the marginal curve is logistic."""
    latent = jax.scipy.special.ndtr(confounder + math.sqrt(0.5) * random.normal(key, t.shape))
    return latent < jax.nn.sigmoid(-0.5 + 0.5 * t)


def _count(key: Array, t: Array, confounder: Array) -> Array:
    return random.poisson(key, jnp.exp(0.3 * t + confounder - 0.25))


def _gamma(key: Array, predictor: Array) -> Array:
    return jnp.exp(predictor / 2) * random.exponential(key, (4, N)).mean(0)


def _student(key: Array, predictor: Array) -> Array:
    noise = random.normal(key, (5, N))
    return predictor + noise[0] / jnp.sqrt((noise[1:] ** 2).mean(0))


def _survey(key: Array) -> dict[str, Array]:
    """A hundred clusters with shared noise. The slope depends on a group that is oversampled."""
    keys = random.split(key, 5)
    cluster, z = jnp.arange(N) // 10, random.normal(keys[0], (N, 3))
    shared = 0.5 * random.normal(keys[1], (2, N // 10))[:, cluster]
    oversampled = random.bernoulli(keys[2], 0.5, (N,))  # a quarter of the population
    t = _normal(keys[3], z @ jnp.array(_ON_EXPOSURE) + shared[0])
    y = _normal(keys[4], t * (0.75 + oversampled) + z @ jnp.array(_ON_OUTCOME) + shared[1])
    return {"z": z, "t": t, "y": y, "cluster": cluster, "sample_weights": 3 - 2 * oversampled}


def method_designs() -> list[tuple[Design, dict[str, str]]]:
    """A design for each family and density, with the options that suit it."""
    quadratic = _confounded(
        "quadratic",
        LINE | {"t²": 0.3},
        _normal,
        lambda key, t, confounder: _line(key, t + 0.3 * t**2, confounder),
        lambda t: [t, t**2],
    )
    lognormal = _confounded("lognormal", LINE, lambda key, m: jnp.exp(_normal(key, m) / 2), _line)
    return [
        (_confounded("gaussian, normal", LINE, _normal, _line), {}),
        (
            _confounded("binomial", {"Intercept": -0.5, "t": 0.5}, _normal, _risk),
            {"family": "binomial"},
        ),
        (
            _confounded("poisson", {"Intercept": 0.0, "t": 0.3}, _normal, _count),
            {"family": "poisson"},
        ),
        (lognormal, {"density": "lognormal"}),
        (_confounded("gamma", LINE, _gamma, _line), {"density": "gamma"}),
        (_confounded("t", LINE, _student, _line), {"density": "t"}),
        (quadratic, {}),
        (Design(_survey, LINE, "survey"), {}),
    ]


def misspecified(exposure_right: bool, outcome_right: bool) -> Design:
    """A model that is wrong sees z₁ in place of the cos(2·z₁) that confounds."""

    def generate(key: Array) -> dict[str, Array]:
        keys = random.split(key, 3)
        z = random.normal(keys[0], (N, 2))
        true = z.at[:, 0].set(jnp.cos(2 * z[:, 0]) - math.exp(-2))
        t = _normal(keys[1], true @ jnp.array([0.4, 0.2]))
        y = _normal(keys[2], t + true @ jnp.array([1.0, 0.5]))
        seen = {"z": exposure_right, "outcome_covariates": outcome_right}
        return {"t": t, "y": y} | {name: true if right else z for name, right in seen.items()}

    words = ["right" if right else "wrong" for right in (exposure_right, outcome_right)]
    return Design(generate, LINE, "exposure model {}, outcome model {}".format(*words))
