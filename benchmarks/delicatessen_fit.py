"""The paper's weighted estimator as a delicatessen stack: a peer for closed-form fits."""

import numpy as np
from delicatessen import MEstimator


def weighted_fit(z: np.ndarray, t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and slope, and their standard errors with the paper's factor n/(n − 1)."""
    n = len(t)
    design = np.column_stack([np.ones(n), z])
    p, line = design.shape[1], np.stack([np.ones(n), t])

    def psi(theta: np.ndarray) -> np.ndarray:
        mean, marginal, conditional = theta[0], theta[1], theta[p + 2]
        residual = t - design @ theta[2 : p + 2]
        exponent = residual**2 / conditional - (t - mean) ** 2 / marginal
        weight = np.sqrt(conditional / marginal) * np.exp(exponent / 2)
        return np.vstack(
            [
                t - mean,
                (t - mean) ** 2 - (n - 1) / n * marginal,
                design.T * residual,
                residual**2 - (n - p) / n * conditional,
                line * (weight * (y - theta[-2:] @ line)),
            ]
        )

    estimator = MEstimator(psi, init=[t.mean(), t.var(), *np.zeros(p), t.var(), 0, 0])
    estimator.estimate()
    return estimator.theta[-2:], np.sqrt(np.diag(estimator.variance)[-2:] * n / (n - 1))
