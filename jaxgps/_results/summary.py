"""The words in a fit's summary."""

from jaxgps._estimators import METHODS
from jaxgps._results.record import Record

_VARIANCES = {
    "model": "maximum likelihood, for a correct model",
    "sandwich": "robust; any weights are treated as known",
    "linearized": "allows for every estimation step",
    "pooled_linearized": "robust; the strata are treated as known",
    "pooled_model": "maximum likelihood; the strata are treated as known",
}
_OPTIONS = {
    "outcome_covariates": "Outcome covariates",
    "modifiers": "Effect modifiers",
    "offset": "Offset",
    "sample_weights": "Sampling weights",
}


def facts(record: Record) -> dict[str, str]:
    study, spec, bootstrap = record.study, record.spec, record.bootstrap
    given = study.described
    found = {"Outcome": f"{given['outcome']}  ({spec.family.name})", "Exposure": given["exposure"]}
    if "density" in METHODS[spec.method].options and not {"weights", "score"} & set(given):
        found["Exposure"] += f"  ({spec.density.name})"
    found["Rows"] = f"{study.n:,}" + "".join(
        f"; {count:,} dropped for {reason}" for reason, count in study.dropped.items()
    )
    found |= {label: given[option] for option, label in _OPTIONS.items() if option in given}
    if "cluster" in given:
        found["Clusters"] = f"{study.rows['cluster'].max() + 1:,} ({given['cluster']})"
    for option in {"weights", "score"} & set(given):
        found[option.capitalize()] = f"{given[option]}, computed elsewhere and treated as known"
    if spec.method == "stratified":
        found["Strata"] = f"{record.strata_used}" + (" (automatic)" if spec.merge_small else "")
    if spec.method == "balanced":
        found["Balanced"] = f"the covariates against {spec.moments} moment(s) of the exposure"
    if bootstrap is None:
        found["Variance"] = f"{record.variance} ({_VARIANCES[record.variance]})"
        if spec.method == "balanced" and record.variance == "linearized":
            found["Variance"] += (
                f", {'with' if spec.leverage_correction else 'no'} leverage correction"
            )
    else:
        found["Variance"] = bootstrap.description
    return found


def remarks(record: Record) -> list[str]:
    """What the coefficients mean, where that is not plain."""
    spec, found = record.spec, []
    if spec.method == "naive":
        found.append("The naive method does not adjust for confounding.")
    if spec.trim is not None:
        allowance = {
            "linearized": "The variance allows for the cap having been estimated",
            "sandwich": "The variance treats the cap as known",
            "bootstrap": "Each replicate is trimmed anew",
        }[record.variance]
        found.append(
            f"Weights were trimmed at their {spec.trim:g} quantile. {allowance}; the confounding "
            "that trimming lets back in is not allowed for."
        )
    if spec.method == "stratified" and not spec.family.linear:
        found.append(
            "These pooled coefficients are conditional on the stratum. predict() and contrast() "
            "are marginal: they average over strata after the inverse link."
        )
    if spec.method == "adjusted":
        found.append(
            "These coefficients summarize the averaged curve over the observed doses. predict() "
            "and contrast() use the curve itself, which need not follow the outcome formula."
        )
        found.append(
            "This method is only as good as its quadratic model in the GPS, which can leave most "
            "of the confounding in place. Compare it with method='stratified' or 'balanced'."
        )
    return found
