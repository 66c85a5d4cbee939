"""The methods paragraph of a report."""

from typing import Any

from jaxgps._methods.method import Analysis


def _model(family: str) -> str:
    kind, _, detail = family.partition(", ")
    if " " in kind:  # a phrase already
        return family
    return f"{'an' if kind[0] in 'aeiou' else 'a'} {kind} model" + f" ({detail})" * bool(detail)


def _outcome(analysis: Analysis) -> str:
    study = analysis.study
    terms = study.described["outcome"].partition("~")[2].strip()
    if study.basis.linear_term:
        terms += ", where s() is a penalized cubic spline"
    if study.horizon is not None and not study.family.couples_rows:
        return (
            f"The risk by each time was modelled apart, as {terms}. Censoring was allowed to "
            "depend on the exposure and the covariates, through doubly robust pseudo-outcomes."
        )
    offset = f", with the offset {study.described['offset']}" if "offset" in study.described else ""
    censoring = " Censoring was taken to be independent of the event, given that model's terms."
    return (
        f"The curve's terms were {terms}{offset}, with {_model(analysis.family.name)}."
        + censoring * study.family.couples_rows
    )


def _design(analysis: Analysis) -> list[str]:
    study, given = analysis.study, analysis.study.described
    sentences = {
        "subset": "The analysis was of the domain {}.",
        "population": "It describes {}.",
        "sample_weights": "Sampling weights ({}) were applied at every step.",
        "design_strata": "The variance allows for the design's strata ({}).",
        "cluster": "Rows were taken to be sampled in clusters ({}).",
    }
    found = [text.format(given[name]) for name, text in sentences.items() if name in given]
    if study.outcomes < study.n:
        found.append(
            "Rows with an outcome were weighted by the inverse of their chance of having one, from "
            f"a logistic model in {given['dropout']}."
        )
    if "missing values" in study.dropped:
        found.append(
            "Rows that lacked any other value were left out."
            if study.outcomes < study.n
            else "Incomplete rows were left out."
        )
    return found


def _adjustment(analysis: Analysis) -> str:
    names = analysis.study.variables or analysis.study.covariates.names
    known = analysis.method.adjusts and names
    covariates = (
        f"The covariates were {analysis.study.described['exposure'].partition('~')[2].strip()}. "
        if known
        else ""
    )
    return covariates + analysis.method.prose(analysis)


def methods_paragraph(fit: Any, alpha: float, version: str) -> str:
    about, parts = fit._about, fit._parts
    first = next(iter(parts.values()))
    analysis, imputations = first._shown, len(first._analyses)
    what = "dose-response curve" if analysis.method.adjusts else "unadjusted curve"
    found = [
        f"We estimated the {what} of {about.outcome} against {about.exposure} in {fit.nobs:,} "
        f"rows, with jaxgps {version}."
    ]
    adjustments = {group: _adjustment(part._shown) for group, part in parts.items()}
    if about.by is not None:
        found.append(f"Each subgroup of {about.by} was analysed by itself.")
    if len(set(adjustments.values())) == 1:
        found.append(_adjustment(analysis))
    else:
        found += [f"For {about.by} = {group}: {text}" for group, text in adjustments.items()]
    found.append(_outcome(analysis))
    found += dict.fromkeys(each for part in parts.values() for each in _design(part._shown))
    if imputations > 1:
        found.append(
            f"This was done in each of {imputations} imputations (the details are the first's), "
            "and the results pooled by Rubin's rules."
        )
    found.append(
        f"We give {100 * (1 - alpha):g}% confidence intervals ({fit._kind('normal')}), with this "
        f"variance estimator: {fit._facts()['Variance']}."
    )
    if analysis.method.adjusts:
        found.append(
            "A causal reading assumes that there is no unmeasured confounding, and that everyone "
            "could have had the doses compared."
        )
    return " ".join(found)
