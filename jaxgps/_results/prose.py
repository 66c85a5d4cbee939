"""The methods paragraph of a report."""

from jaxgps._data.study import Study
from jaxgps._methods.analysis import Analysis
from jaxgps._results.result import Result


def _outcome(study: Study) -> str:
    terms = study.described["outcome"].partition("~")[2].strip()
    if study.joint and study.joint.smooth:
        terms += ", where s() is a penalized cubic spline, or a tensor product of two"
    elif study.basis.linear_term:
        terms += ", where s() is a penalized cubic spline plus any jumps, kinks and bumps, by "
        terms += "Bayesian model averaging"
    if "offset" in study.described:
        terms += f", with the offset {study.described['offset']}"
    return study.outcome.prose(terms)


def _design(analysis: Analysis) -> list[str]:
    study, given = analysis.study, analysis.study.described
    sentences = {
        "id": "Each person's rows ({}) were merged, with the first one's covariates.",
        "subset": "The analysis was of the domain {}.",
        "population": "It describes {}.",
        "sample_weights": "Sampling weights ({}) were applied at every step.",
        "replicate_weights": "The variance is from the survey's replicate weights ({}).",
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
    return covariates + analysis.method.describe(analysis).prose


def methods_paragraph(result: Result, alpha: float, version: str) -> str:
    about, by = result.about, result.by
    firsts = {group: part.analyses[0] for group, part in result.parts.items()}
    analysis, *others = next(iter(result.parts.values())).analyses
    what = "dose-response curve" if analysis.method.adjusts else "unadjusted curve"
    found = [
        f"We estimated the {what} of {about.outcome.name} against {about.doses_in_words} in "
        f"{result.nobs:,} rows, with jaxgps {version}."
    ]
    adjustments = {group: _adjustment(first) for group, first in firsts.items()}
    if by is not None:
        found.append(f"Each subgroup of {by} was analysed by itself.")
    if len(set(adjustments.values())) == 1:
        found.append(_adjustment(analysis))
    else:
        found += [f"For {by} = {group}: {text}" for group, text in adjustments.items()]
    found.append(_outcome(analysis.study))
    found += dict.fromkeys(each for first in firsts.values() for each in _design(first))
    if others:
        found.append(
            f"This was done in each of {len(others) + 1} imputations (the details are the "
            "first's), and the results pooled by Rubin's rules."
        )
    found.append(
        f"We give {100 * (1 - alpha):g}% confidence intervals ({result.intervals}), with this "
        f"variance estimator: {result.facts['Variance']}."
    )
    if analysis.method.adjusts:
        found.append(
            "A causal reading assumes that there is no unmeasured confounding, and that everyone "
            "could have had the doses compared."
        )
    return " ".join(found)
