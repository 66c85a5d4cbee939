"""The paper's hand-derived formulas in plain NumPy: the oracle for autodiff."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, stats


def weighted(covariates, t, y, basis=None):
    n = len(t)
    z = np.column_stack([np.ones(n), covariates])
    x = np.column_stack([np.ones(n), t if basis is None else basis])
    alpha = linalg.lstsq(z, t)[0]
    d, e = t - t.mean(), t - z @ alpha
    total, residual = d @ d / (n - 1), e @ e / (n - z.shape[1])
    w = stats.norm.pdf(d, scale=total**0.5) / stats.norm.pdf(e, scale=residual**0.5)
    A = (x.T * w) @ x / n
    beta = linalg.solve(A, (x.T * w) @ y / n)
    H = x * (y - x @ beta)[:, None]
    kept = (n - z.shape[1]) / n
    F = np.column_stack([d, d**2 - (n - 1) / n * total, z * e[:, None], e**2 - kept * residual])
    gradient = w[:, None] * np.column_stack(
        [
            d / total,
            (d**2 / total - 1) / (2 * total),
            -z * e[:, None] / residual,
            -(e**2 / residual - 1) / (2 * residual),
        ]
    )
    B, C = H.T @ gradient / n, linalg.block_diag(1, (n - 1) / n, z.T @ z / n, kept)

    def influence(signs=1):
        """`signs` multiplies each component of γ's term."""
        return linalg.solve(A, (w[:, None] * H + F @ linalg.inv(C) @ (B * signs).T).T).T

    return SimpleNamespace(beta=beta, w=w, A=A, B=B, C=C, influence=influence)


def stratified(covariates, t, y, count):
    n = len(t)
    z = np.column_stack([np.ones(n), covariates])
    score = np.round(z @ linalg.lstsq(z, t)[0], 10)
    stratum = np.searchsorted(np.quantile(score, np.arange(1, count) / count), score)
    beta, covariance, influence = np.zeros(2), np.zeros((2, 2)), np.zeros((n, 2))
    for label in np.unique(stratum):
        inside = stratum == label
        dose, size = t[inside], inside.sum()
        line = np.polyfit(dose, y[inside], 1)
        error, mean, variance = y[inside] - np.polyval(line, dose), dose.mean(), dose.var(ddof=1)
        bread = np.array([[variance + mean**2, -mean], [-mean, 1]]) / variance
        influence[inside] = np.column_stack([error, dose * error]) @ bread
        beta += size / n * line[::-1]
        covariance += (size / n) ** 2 * np.cov(influence[inside].T) / size
    return SimpleNamespace(beta=beta, covariance=covariance, influence=influence, stratum=stratum)
