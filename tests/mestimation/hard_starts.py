"""Textbook stacks that defeat Newton's method from the usual start, each beside delicatessen's."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from delicatessen import estimating_equations as ee
from jax.scipy.special import digamma
from jax.scipy.stats import norm


class Case(NamedTuple):
    psi: Any
    start: np.ndarray
    data: Any
    peer: Any  # the same equations for delicatessen
    truth: Any


def design(rng, n=500):
    return np.column_stack([np.ones(n), rng.normal(size=(n, 2))])


def delta_method(rng, mean=10.0, sd=2.0):
    y = rng.normal(mean, sd, 500)

    def psi(t, y, xp=jnp):
        root, log = xp.sqrt(t[1]) - t[2] + 0 * y, xp.log(t[1]) - t[3] + 0 * y
        return y - t[0], (y - t[0]) ** 2 - t[1], root, log

    truth = [mean, sd**2, sd, np.log(sd**2)]
    return Case(psi, np.ones(4), y, lambda theta: np.array(psi(theta, y, np)), truth)


def tobit(rng, scale=2.0):
    x, beta = design(rng), scale * np.array([0.5, 1, -0.5])
    y = np.maximum(x @ beta + scale * rng.normal(size=500), 0)

    def psi(t, row):
        sigma = jnp.exp(t[3])
        z = (row["y"] - row["x"] @ t[:3]) / sigma
        mills = jnp.exp(norm.logpdf(z) - norm.logcdf(z))
        slope, spread = jnp.where(
            row["y"] > 0, jnp.array([z, z**2 - 1]), -mills * jnp.array([1, z])
        )
        return jnp.append(slope * row["x"], spread) / sigma

    def peer(theta):
        return ee.ee_tobit(theta, x, y, lower=0)

    return Case(psi, np.zeros(4), {"x": x, "y": y}, peer, [*beta, np.log(scale)])


def gamma(rng, mean=1100.0, shape=2.0):
    x, beta = design(rng), np.array([np.log(mean), 0.3, -0.2])
    y = rng.gamma(shape, np.exp(x @ beta) / shape)

    def psi(t, row):
        ratio, alpha = row["y"] / jnp.exp(row["x"] @ t[:3]), jnp.exp(t[3])
        return row["x"] * (ratio - 1), 1 - ratio + jnp.log(alpha * ratio) - digamma(alpha)

    def peer(theta):
        return ee.ee_glm(theta, x, y, "gamma", "log")

    return Case(psi, np.zeros(4), {"x": x, "y": y}, peer, [*beta, np.log(shape)])


def negative_binomial(rng, mean=20.0, size=2.0):
    x, beta = design(rng), np.array([np.log(mean), 0.3, -0.2])
    y = rng.negative_binomial(size, size / (size + np.exp(x @ beta))).astype(float)

    def psi(t, row):
        mu, k, y = jnp.exp(row["x"] @ t[:3]), jnp.exp(-t[3]), row["y"]
        in_k = digamma(y + k) - digamma(k) - jnp.log1p(mu / k) + (mu - y) / (mu + k)
        return jnp.append(row["x"] * (y - mu) / (1 + mu / k), -(k**2) * in_k)

    def peer(theta):
        return ee.ee_glm(theta, x, y, "nb", "log")

    return Case(psi, np.zeros(4), {"x": x, "y": y}, peer, [*beta, -np.log(size)])


def logistic_curve(rng, slope=0.7, middle=3.0):
    dose = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30, 100], 20)
    y = 1 + 8 / (1 + (dose / middle) ** slope) + 0.3 * rng.normal(size=len(dose))

    def psi(t, row, xp=jnp):
        rho = (row["dose"] / t[2]) ** t[3]
        log = xp.log(xp.where(row["dose"] > 0, row["dose"] / t[2], 1))
        bend = (t[1] - t[0]) * rho / (1 + rho) ** 2
        gradient = xp.array([rho / (1 + rho), 1 / (1 + rho), bend * t[3] / t[2], -bend * log])
        return (row["y"] - t[0] - (t[1] - t[0]) / (1 + rho)) * gradient

    data, start = {"dose": dose, "y": y}, np.array([y.min(), y.max(), 10, 1])
    return Case(psi, start, data, lambda theta: psi(theta, data, np), [1, 9, middle, slope])


def biweight(rng, level=1.0, k=4.685):
    x, beta = design(rng), np.array([level, 2, 1])
    y = x @ beta + rng.normal(size=500) + 15 * (rng.random(500) < 0.05)

    def psi(t, row):
        r = row["y"] - row["x"] @ t
        return row["x"] * jnp.where(jnp.abs(r) <= k, r * (1 - (r / k) ** 2) ** 2, 0)

    def peer(theta):
        return ee.ee_robust_regression(theta, x, y, "linear", k, "tukey")

    return Case(psi, np.zeros(3), {"x": x, "y": y}, peer, beta)
