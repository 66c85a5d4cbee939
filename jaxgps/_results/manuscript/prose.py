"""A report's question and its methods paragraph, in the words of a manuscript."""

import re
from collections.abc import Iterable, Iterator

from jaxgps._data.study import Study
from jaxgps._methods.analysis import Analysis
from jaxgps._results.about import About, in_a_list
from jaxgps._results.extremes import EXTREMES, is_extreme
from jaxgps._results.manuscript.view import View
from jaxgps._results.result import Result

_DESIGN = {
    "id": "Each person's records were merged, with the first one's covariates.",
    "subset": "The analysis was restricted to those with {}.",
    "population": "It describes {}.",
    "frequency_weights": "Each record counted for as many people as its frequency weight.",
    "sample_weights": "Sampling weights ({}) were applied at every step.",
    "design_strata": "The variance allowed for the survey's strata ({}).",
    "cluster": "Observations were taken to be sampled in clusters ({}).",
}


def _firsts(result: Result) -> dict[object, Analysis]:
    return {group: part.analyses[0] for group, part in result.parts.items()}


def question(result: Result, view: View) -> str:
    """One sentence, with the estimand and the population."""
    about, analysis = result.about, next(iter(_firsts(result).values()))
    given, targets = analysis.study.described, about.outcome.targets(view.times, view.measure)
    quantity, name = targets.quantity[0].lower() + targets.quantity[1:], about.outcome.name
    quantity += f", for {name}," * (name not in quantity)
    quantity += f" ({about.time_label})" * (about.time_label != "Time")
    who = f"the {result.nobs:,} people analysed"
    if analysis.study.sampling.weighted:
        who = f"the population that {who} represent"
    who += f" ({given['subset']})" if given.get("subset", "given values") != "given values" else ""
    who += ", who could all have had the doses compared" * ("population" in given)
    who += f", at each value of {about.called(about.modifier)}" if about.modifier else ""
    who += f", separately by {about.called(result.by)}" if result.by else ""
    doses = in_a_list(map(about.called, about.exposures))
    if not analysis.method.adjusts:
        return f"How does the {quantity} vary with {doses}, unadjusted, in {who}?"
    return (
        f"What would the {quantity} have been had everyone had a given value of {doses}, in {who}?"
    )


def _shape(study: Study, about: About) -> str:
    terms = study.described["outcome"].partition("~")[2].strip()
    if study.joint and study.joint.smooth:
        joined = " and their tensor product" * any(len(each) > 1 for each in study.joint.columns)
        return f"penalized cubic splines{joined}" + f" ({terms})" * ("+" in terms)
    if study.basis.smooth:
        more = "" if terms == f"s({study.exposure})" else f" ({terms})"
        return (
            f"a penalized cubic spline{more}, with any jumps, kinks or bumps found by Bayesian "
            "model averaging (Smith and Kohn 1996)"
        )
    if not about.curved:
        return f"a line in {about.called(terms)}"
    if re.fullmatch(r"(cr|ns)\([^()]*\)", terms):
        return f"a restricted cubic spline with {len(study.curve.names)} degrees of freedom"
    return f"the terms {terms}"


def _covariates(analysis: Analysis, about: About) -> str:
    study = analysis.study
    names = study.variables or study.covariates.names
    if not (analysis.method.adjusts and names):
        return ""
    terms = study.described["exposure"].partition("~")[2].strip()
    plain = re.sub(r"C\(|[)`\s]", "", terms) == "+".join(names).replace(" ", "")
    listed = in_a_list(map(about.called, names))
    return f"We adjusted for {listed}{'' if plain else f', entered as {terms}'}."


def _rates(analysis: Analysis) -> str:
    """Say whose person-time the rates refer to, which depends on the method."""
    meaning = "events over person-time at each value of the exposure"
    if analysis.of_person_time:
        meaning = "standardized to the person-time that was observed"
    elif analysis.method.adjusts:
        meaning = "events over person-time, both had everyone had that value of the exposure"
    return f"Rates were {meaning}, with the offset {analysis.study.described['offset']}."


def _design(analysis: Analysis) -> Iterator[str]:
    study, given = analysis.study, analysis.study.described
    if "offset" in given:
        yield _rates(analysis)
    for name, text in _DESIGN.items():
        if name in given:
            said = text.format(given[name]).replace(" (given values)", "")
            yield said.replace("those with given values", "a subpopulation")
    if study.outcomes < study.n:
        yield (
            "Those with an outcome were weighted by the inverse of their probability of having "
            f"one, from a logistic model in {given['dropout']}."
        )
    if "missing values" in study.dropped:
        other = " other" * (study.outcomes < study.n)
        yield f"Those with any{other} missing value were excluded."


def _readings(result: Result, view: View, shown: Iterable[str]) -> Iterator[str]:
    outcome, df = result.about.outcome, result.complete_df
    of_hazards = view.scale == "hazard_ratio" and view.times_for_ratios(outcome) is not None
    if of_hazards:
        name = outcome.targets(view.times).hazard_ratio.lower()
        yield f"The {name} is the ratio of −log(1 − risk) between two values of the exposure."
    if is_extreme(view.reference):
        yield (
            f"The reference was the curve's estimated {EXTREMES[view.reference].noun}; the "
            "intervals do not allow for its having been estimated."
        )
    kind = "" if result.intervals == "normal" else ", from the t distribution"
    kind += f" on {df:,.0f} degrees of freedom" * result.intervals.startswith(f"t with {df:,.0f}")
    yield f"We give {view.confidence} confidence intervals{kind}."
    yield from shown


def methods_paragraph(result: Result, view: View, shown: Iterable[str], version: str) -> str:
    """`shown` has a sentence for each further analysis that the report holds."""
    about, firsts = result.about, _firsts(result)
    analysis, *others = next(iter(result.parts.values())).analyses
    method, by = analysis.method, result.by and about.called(result.by)
    what = "causal exposure-response curve" if method.adjusts else "unadjusted association"
    given = f", at each value of {about.called(about.modifier)}" if about.modifier else ""
    found = [
        f"We estimated the {what} between {in_a_list(map(about.called, about.exposures))} and "
        f"{about.outcome.name} in {result.nobs:,} people{given}.",
        f"Each subgroup of {by} was analysed separately." * bool(by),
        _covariates(analysis, about),
    ]
    adjustments = {group: method.describe(first).prose for group, first in firsts.items()}
    if len(set(adjustments.values())) == 1:
        found.append(method.describe(analysis).prose)
    else:
        found += [f"For {by} = {group}: {text}" for group, text in adjustments.items()]
    found.append(analysis.study.outcome.prose(_shape(analysis.study, about)))
    found += dict.fromkeys(each for first in firsts.values() for each in _design(first))
    found.append(method.variance_prose(analysis))
    if others:
        found.append(
            f"The analysis was repeated in each of {len(others) + 1} imputed data sets, and the "
            "results pooled by Rubin's rules (Rubin 1987)."
        )
    found += _readings(result, view, shown)
    if method.adjusts:
        found.append(
            "A causal interpretation assumes no unmeasured confounding, consistency, and that "
            "everyone could have had the values compared (positivity)."
        )
    return " ".join(filter(None, [*found, f"The analysis used jaxgps {version}."]))
