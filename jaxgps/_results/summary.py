"""The facts and tables in a fit's summary."""

import numpy as np
import pandas as pd

from jaxgps._methods.method import Analysis
from jaxgps._methods.options import OPTIONS
from jaxgps._results import readings
from jaxgps._results.curve import Curve

_LABELS = {"subset": "Subset", "offset": "Offset", "sample_weights": "Sampling weights"}


def typical_doses(analysis: Analysis) -> np.ndarray:
    dose, apart = analysis.study.dose, analysis.zero_apart
    amounts = dose[dose > 0] if apart else dose
    some = np.quantile(amounts, [0.05, 0.25, 0.5, 0.75, 0.95], method="nearest")
    return np.unique(np.r_[[0.0] * apart, some])


def tables(
    analysis: Analysis, curve: Curve, coefficients: pd.DataFrame, alpha: float, interval: str
) -> dict[str, pd.DataFrame]:
    """A smooth curve's coefficients mean nothing one by one, so it is shown at a few doses."""
    basis = analysis.study.basis
    if basis.straight is None:
        return {"": coefficients}
    others = coefficients.drop(["Intercept", basis.straight, *basis.bends])
    at_doses = readings.predict(curve, typical_doses(analysis), alpha, False, interval, marked=True)
    return ({"": others} if len(others) else {}) | {"The curve": at_doses}


def facts(analysis: Analysis, curve: Curve) -> dict[str, str]:
    study, method, bootstrap = analysis.study, analysis.method, analysis.bootstrap
    given = study.described
    own = {name: OPTIONS[name] for name in method.option_names() if name in given}
    found = {
        "Outcome": f"{given['outcome']}  ({analysis.family.name})",
        "Exposure": given["exposure"],
    }
    if "density" in set(method.option_names()) - {option.replaces for option in own.values()}:
        found["Exposure"] += f"  ({analysis.problem.estimator.density.name})"
    found["Rows"] = f"{study.n:,}" + "".join(
        f"; {count:,} dropped for {reason}" for reason, count in study.dropped.items()
    )
    if "missing" in given:
        found["Missing"] = given["missing"]
    low, middle, high = np.quantile(study.dose, [0, 0.5, 1])
    found["Doses"] = f"{low:.4g} to {high:.4g}, median {middle:.4g}"
    if "population" in given:
        found["Describes"] = given["population"]
    if method.adjusts and study.covariates.names:
        found["Support"] = "{:.4g} to {:.4g}".format(*curve.support())
    for name, option in own.items():
        known = ", computed elsewhere and treated as known" if option.replaces else ""
        found[option.label] = given[name] + known
    for name, label in _LABELS.items():
        if name in given:
            found[label] = given[name]
    if study.outcomes < study.n:
        lacking = study.n - study.outcomes
        found["Dropout"] = (
            f"{lacking:,} of the rows lack an outcome; weighted by {given['dropout']}"
        )
    if "cluster" in given:
        found["Clusters"] = f"{study.sampling.units(study.n):,} ({given['cluster']})"
    if "design_strata" in given:
        alone = f"; single clusters: {given['single_cluster']}" if "single_cluster" in given else ""
        count = np.max(np.asarray(study.sampling.stratum)) + 1
        found["Design strata"] = f"{count:,} ({given['design_strata']}){alone}"
    variance = bootstrap.description if bootstrap else method.describe_variance(analysis.variance)
    if analysis.variance == "linearized" and any(option.replaces for option in own.values()):
        variance = "linearized (allows for the steps taken here, not for those taken elsewhere)"
    return found | method.facts(analysis) | {"Variance": variance}
