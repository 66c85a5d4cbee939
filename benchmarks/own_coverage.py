"""Coverage of `m_estimate` for equations with steps, and for GMM: `python own_coverage.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from reporting import percent, write
from scipy import stats

import jaxgps

SAMPLES, ROWS = 1000, 500


def share_below_mean(theta, y):
    return y - theta[0], (y <= theta[0]) - theta[1]


def quantile(level):
    return lambda theta, y: level - (y <= theta)


def quartile_regression(beta, row):
    x = jnp.array([1, row["x"]])
    return x * (0.75 - (row["y"] <= x @ beta))


def instrumented(beta, row):
    return jnp.append(1, row["z"]) * (row["y"] - beta[0] - beta[1] * row["x"])


def cases():
    """Each has psi, the samples, and the true parameters. The last parameter is scored."""
    r = np.random.default_rng(0)
    (x, e), z = r.normal(size=(2, SAMPLES, ROWS)), r.normal(size=(SAMPLES, ROWS, 3))
    spreading, endogenous = abs(x), z.sum(-1) / 2 + x
    upper = stats.norm.ppf(0.75)
    return {
        "Share below the mean, exponential data": (
            share_below_mean,
            r.exponential(size=e.shape),
            [1, 1 - np.exp(-1)],
        ),
        "Median, lognormal data": (quantile(0.5), np.exp(e), [1]),
        "90th percentile": (quantile(0.9), e, [stats.norm.ppf(0.9)]),
        "Slope of an upper quartile, unequal spread": (
            quartile_regression,
            {"x": spreading, "y": spreading + (1 + spreading / 2) * e},
            [upper, 1 + upper / 2],
        ),
        "GMM's slope, three instruments, unequal spread": (
            instrumented,
            {"x": endogenous, "z": z, "y": endogenous + (e + x / 2) * (1 + abs(z[..., 0]) / 2)},
            [0, 1],
        ),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, (psi, samples, truth) in cases().items():

        def one(data, psi=psi, truth=truth):
            return jaxgps.m_estimate(psi, np.zeros(len(truth)), data)

        found = jax.lax.map(one, samples)
        covered = abs(found.params[:, -1] - truth[-1]) <= 1.96 * found.bse[:, -1]
        rows.append(
            {
                "estimate": name,
                "coverage": percent(covered.mean()),
                "failed": int((~found.ok).sum()),
            }
        )
    write("own-equations", pd.DataFrame(rows), f"{SAMPLES:,} samples of {ROWS} rows.")
