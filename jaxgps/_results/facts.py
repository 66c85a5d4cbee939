"""The labelled lines at the head of a summary."""

from collections.abc import Callable

import numpy as np

from jaxgps._diagnostics.empty_doses import Extent, support_in_words
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.options import OPTIONS
from jaxgps._numerics.weighted import quantile

_LABELS = {
    "id": "Rows merged by",
    "subset": "Subset",
    "offset": "Offset",
    "sample_weights": "Sampling weights",
    "frequency_weights": "Frequency weights",
    "replicate_weights": "Replicate weights",
    "allow": "Allowed",
}


def facts(analysis: Analysis, support: Callable[[], Extent]) -> dict[str, str]:
    study, method, bootstrap = analysis.study, analysis.method, analysis.bootstrap
    given = study.described
    own = {name: OPTIONS[name] for name in method.option_names() if name in given}
    found = {
        "Outcome": f"{given['outcome']}  ({analysis.model.name})",
        "Exposure": given["exposure"],
    }
    if "density" in set(method.option_names()) - {option.replaces for option in own.values()}:
        found["Exposure"] += f"  ({analysis.estimator.density.name})"
    found["Rows"] = f"{study.people():,}" + "".join(
        f"; {count:,} dropped for {reason}" for reason, count in study.dropped.items()
    )
    if study.missing:
        found["Missing"] = ", ".join(f"{name} {count:,}" for name, count in study.missing.items())
    found |= study.outcome.facts(study)
    low, middle, high = study.dose.min(), quantile(study.dose, 0.5, study.c), study.dose.max()
    found["Doses"] = f"{low:.4g} to {high:.4g}, median {middle:.4g}"
    if len(study.exposures) > 1:
        each = ((name, study.doses[name]) for name in study.exposures)
        found["Doses"] = "; ".join(f"{k} {v.min():.4g} to {v.max():.4g}" for k, v in each)
    if "population" in given:
        found["Describes"] = given["population"]
    if method.adjusts and study.covariates.names and not study.joint:
        found["Support"] = support_in_words(*support())
    for name, option in own.items():
        known = ", computed elsewhere and treated as known" if option.replaces else ""
        found[option.label] = given[name] + known
    for name, label in _LABELS.items():
        if name in given:
            found[label] = given[name]
    if study.outcomes < study.n:
        lacking = study.people() - study.people(study.with_outcome)
        found["Dropout"] = (
            f"{lacking:,} of the rows lack an outcome; weighted by {given['dropout']}"
        )
    if "cluster" in given:
        found["Clusters"] = f"{study.sampling.units(study.n):,} ({given['cluster']})"
    if "design_strata" in given:
        alone = f"; single clusters: {given['single_cluster']}" if "single_cluster" in given else ""
        count = np.max(np.asarray(study.sampling.stratum)) + 1
        found["Design strata"] = f"{count:,} ({given['design_strata']}){alone}"
    described = method.describe(analysis)
    variance = described.variance
    if bootstrap:
        what = variance.partition(" (")[2].removesuffix(")") if method.smooths else ""
        variance = bootstrap.description.replace(
            "bootstrap", analysis.variance
        ) + f": {what}" * bool(what)
    if analysis.variance == "linearized" and any(option.replaces for option in own.values()):
        variance = "linearized (allows for the steps taken here, not for those taken elsewhere)"
    return found | described.facts | {"Variance": variance}
