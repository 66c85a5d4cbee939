"""The paper's performance criteria, each with its Monte Carlo standard error.

The errors of bias and coverage are those of a mean (Morris, White and Crowther 2019, Stat Med
38:2074). Those of the root mean squared error and the variability ratio are by the delta method.
"""

import numpy as np

from jaxgps._inference.intervals import critical_value

CRITERIA = ("bias", "rmse", "variability_ratio", "coverage")
_ALPHA = 0.05  # the coverage is that of 95% intervals


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def criteria(
    errors: np.ndarray, se: np.ndarray, reference: np.ndarray, df: float
) -> dict[str, float]:
    """`errors` are estimates minus the truth; `reference` estimates give the true SD."""
    names = [name + suffix for name in CRITERIA for suffix in ("", "_mcse")]
    names += ["mean_se", "empirical_sd"]
    if min(len(errors), len(reference)) < 2:
        return dict.fromkeys(names, np.nan)
    mse, mse_error = _mean_and_error(errors**2)
    mean_se, se_error = _mean_and_error(se)
    # The SD's error comes from the fourth moment, since weighted estimates are far from normal.
    variance, variance_error = _mean_and_error((reference - reference.mean()) ** 2)
    sd = reference.std(ddof=1)
    ratio = mean_se / sd
    values = (
        *_mean_and_error(errors),
        np.sqrt(mse),
        mse_error / (2 * np.sqrt(mse)),
        ratio,
        ratio * np.hypot(se_error / mean_se, variance_error / (2 * variance)),
        *_mean_and_error(np.abs(errors) <= critical_value(_ALPHA, df) * se),
        mean_se,
        sd,
    )
    return dict(zip(names, map(float, values), strict=True))
