"""What each option means with each method, outcome and reading, and which of them are refused.

`test_features.py` draws its cases from here. As a script, this rewrites the manual's page.
"""

import itertools
import random
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

PAGE = Path(__file__).resolve().parents[1] / "docs/reference/features.md"


def cohort(n=900):
    """Mildly confounded, so that any method can fit any part of it."""
    rng = np.random.default_rng(5)
    a, b, c = rng.normal(size=(3, n))
    t = 3 * np.exp(0.3 * (0.25 * a + 0.15 * b + rng.normal(size=n)))
    risk = 0.4 * (t - 3) + 0.5 * a
    time, end = rng.exponential(4 / np.exp(risk)), rng.uniform(3, 12, n)
    years, site = rng.uniform(1, 3, n) * np.exp(-0.2 * b), np.arange(n) % 60
    choice = (rng.gumbel(size=(n, 3)) + np.outer(risk, [0, 1, -1])).argmax(1)
    columns = {
        "y": 1 + risk + rng.normal(size=n),
        "ill": 1.0 * (rng.logistic(size=n) < risk - 1),
        "count": rng.poisson(years * np.exp(risk / 2)),
        "years": years,
        "cost": rng.gamma(2, 100 * np.exp(risk / 2)),
        "grade": np.array(["g1", "g2", "g3"])[np.digitize(risk + rng.logistic(size=n), [-1, 1])],
        "kind": np.array(["bus", "car", "foot"])[choice],
        "start": 0.0,
        "time": np.minimum(time, end),
        "died": 1 * (time < end),
        "person": np.arange(n),
        "site": [f"site {each}" for each in site],
        "region": [f"region {each}" for each in site % 6],
        "sex": np.where(rng.random(n) < 0.5, "f", "m"),
        "s": rng.integers(1, 4, n) * 1.0,
        "given": np.exp(-0.1 * a * (t - 3)),
        "predicted": 0.25 * a + 0.15 * b,
        "seen": rng.logistic(size=n) < 1.7 + 0.4 * a,
        "dosed": rng.logistic(size=n) < 1.2 + 0.3 * a,
        "noise": rng.normal(size=n),
        "u": np.exp(0.3 * (0.2 * a + 0.1 * (t - 3) + rng.normal(size=n))),
        "status": (time < end) * (1 + (rng.logistic(size=n) < 0.3 * (t - 3))),
        "k": rng.integers(1, 4, n),
    }
    columns |= {"sick": rng.binomial(3, 1 / (1 + np.exp(1 - risk)))}
    return pd.DataFrame({"a": a, "b": b, "c": c, "t": t} | columns)


def _with_dropout(data):
    outcomes = ["y", "ill", "count", "cost", "grade", "kind", "time", "died", "status"]
    return data.assign(**{name: data[name].where(data.seen) for name in outcomes})


def _imputed(data):
    gaps = data.noise * (data.person % 4 == 0) / 3
    return pd.concat([data.assign(copy=f"m{k}", b=data.b + k * gaps) for k in range(2)])


def _split(data):
    """At time 1, with the later rows first."""
    long = data.time > 1
    early = data.assign(time=data.time.clip(upper=1), died=data.died.mask(long, 0))
    return pd.concat([data[long].assign(start=1.0), early])


def _dated(data):
    entered = pd.Timestamp("2001-01-01") + pd.to_timedelta(data.k, "D")
    return data.assign(entered=entered, left=entered + pd.to_timedelta(data.time, "D"))


REPLICATES = [f"w{j}" for j in range(30)]


def _replicated(data):
    """Fay's weights, by the signs of the sites' numbers."""
    signs = np.sign(np.sin(np.outer(data.site.str[5:].astype(int) + 1, np.arange(1, 31) ** 0.5)))
    return data.assign(**dict(zip(REPLICATES, data.s.to_numpy() * (1 + signs.T / 2), strict=True)))


class Feature(NamedTuple):
    meaning: str
    options: dict
    prepare: Callable = lambda data: data
    left: str = ""  # an outcome's side of the formula
    beside: str = ""  # the curve's second variable


def _method(name, meaning):
    return Feature(meaning, {"method": name})


METHODS = {
    "flexible": _method("flexible", "Averages a learned surface, and corrects it by the GPS"),
    "stratified": _method("stratified", "Averages the curves of strata of the predicted dose"),
    "weighted": _method("weighted", "Regresses on the dose under inverse GPS weights"),
    "balanced": _method("balanced", "Regresses on the dose under entropy balancing weights"),
    "adjusted": _method("adjusted", "Averages a regression on the dose and the GPS"),
    "doubly_robust": _method("doubly_robust", "Averages a GPS-weighted regression on covariates"),
    "naive": _method("naive", "Regresses on the dose alone, which gives an association"),
}
OUTCOMES = {
    "gaussian": Feature("The mean", {"family": "gaussian"}, left="y"),
    "binomial": Feature("The risk", {"family": "binomial"}, left="ill"),
    "link": Feature(
        "The risk, with coefficients on another scale",
        {"family": "binomial", "link": "log"},
        left="ill",
    ),
    "poisson": Feature(
        "The mean count, or with an offset [a rate](mathematics.md#rates)",
        {"family": "poisson", "offset": "log(years)"},
        left="count",
    ),
    "gamma": Feature("The mean of a skewed amount", {"family": "gamma"}, left="cost"),
    "ordinal": Feature(
        "The chance of each ordered category",
        {"family": "ordinal"},
        lambda data: data.assign(grade=pd.Categorical(data.grade, ordered=True)),
        "grade",
    ),
    "multinomial": Feature("The chance of each category", {"family": "multinomial"}, left="kind"),
    "Surv()": Feature(
        "The risk by a time, had nobody been censored. `id` merges a person's rows. `flexible` "
        "refuses delayed entry",
        {"ties": "efron", "id": "person"},
        _split,
        "Surv(start, time, died)",
    ),
    "censored": Feature(
        "Each competing cause's cumulative incidence by a time. As for any `Surv()`, a difference "
        "of dates is in days",
        {"censored": 0},
        _dated,
        "Surv(left - entered, status)",
    ),
    "cbind()": Feature(
        "The risk, from counts of successes and failures", {}, left="cbind(sick, 3 - sick)"
    ),
}
TIMED = {"Surv()", "censored"}
_RESAMPLES = {"replicates": 12, "seed": 1, "progress": False}
OPTIONS = {
    "sample_weights": Feature(
        "A row stands for so many people in every model, quantile and diagnostic. Only ratios "
        "count, and standard errors and tuning go by the rows",
        {"sample_weights": "s"},
    ),
    "frequency_weights": Feature(
        "A row is so many people, in standard errors and tuning too", {"frequency_weights": "k"}
    ),
    "replicate_weights": Feature(
        "The variance is the spread of refits under each of a survey's columns of weights",
        {"sample_weights": "s", "replicate_weights": REPLICATES, "replicate_scale": 4 / 30},
        _replicated,
    ),
    "s(t, age)": Feature(
        "Or `t * age`: the curve among people of each value of a covariate", {}, beside="c"
    ),
    "s(a, b)": Feature(
        "Or `a * b`: several exposures set together. Any method that takes them has `shift`",
        {},
        beside="u",
    ),
    "cluster": Feature(
        "Changes the variance, the resamples and what is tuned by them; never merges rows",
        {"cluster": "site"},
    ),
    "design_strata": Feature(
        "Takes the differences between a survey's strata out of the variance",
        {"design_strata": "region", "single_cluster": "adjust"},
    ),
    "subset": Feature(
        "Fits every model to the domain alone, and keeps the whole design in the variance",
        {"subset": "c > -1.2"},
    ),
    "dropout": Feature(
        "Rows with an outcome are weighted to stand for those without",
        {"dropout": "a", "missing": "drop"},
        _with_dropout,
    ),
    "by": Feature("Each group is fitted as a `subset`, with a joint covariance", {"by": "sex"}),
    "imputations": Feature(
        "Each is fitted alone, on shared knots. Readings are pooled by Rubin's rules",
        {"imputations": "copy"},
        _imputed,
    ),
    "common_support": Feature(
        "A `subset` of those who could have had every dose in the range", {"common_support": True}
    ),
    "bootstrap": Feature(
        "Resamples the sampled units, within any strata",
        _RESAMPLES | {"variance": "bootstrap", "batch_size": 4, "precision": "float64"},
    ),
    "full_bootstrap": Feature(
        "The same, and chooses terms, penalties and weights again",
        _RESAMPLES | {"variance": "full_bootstrap", "replicates": 3},
    ),
    "sandwich": Feature("A variance that takes any weights as known", {"variance": "sandwich"}),
    "pooled_linearized": Feature(
        "A variance that takes the strata as known, and the rows as independent",
        {"variance": "pooled_linearized"},
    ),
    "pooled_model": Feature(
        "The same from a likelihood, as is `model` for `naive`", {"variance": "pooled_model"}
    ),
    "density": Feature("The exposure model's distribution", {"density": "lognormal"}),
    "two_part": Feature(
        "A density that first weights for having any dose, and then models the amount",
        {"density": "two_part"},
        lambda data: data.assign(t=data.t * data.dosed),
    ),
    "strata": Feature("How many strata of the predicted dose", {"strata": 3}),
    "bandwidth": Feature("How far the linearized variance smooths the cuts", {"bandwidth": 1.5}),
    "trim": Feature("Caps the GPS weights at a quantile of the population", {"trim": 0.95}),
    "moments": Feature("Which powers of the dose are balanced", {"moments": 2}),
    "leverage_correction": Feature(
        "Inflates each sampled unit's influence by its leverage", {"leverage_correction": True}
    ),
    "modifiers": Feature(
        "Covariates that the dose multiplies in the outcome model; `outcome_covariates` are its "
        "others",
        {"outcome_covariates": "a + c", "modifiers": "b"},
    ),
    "learners": Feature("Cross-fitted in place of the built-in models", {"learners": Ridge(1e-9)}),
    "weights": Feature("Your own GPS weights, taken as known", {"weights": "given"}),
    "score": Feature("Your own predicted dose, taken as known", {"score": "predicted"}),
}
FEATURES = METHODS | OUTCOMES | OPTIONS
# What `core.estimate` has too, where the estimate and its variance can be differentiated.
PURE = {*METHODS, *OUTCOMES, *OPTIONS} - {
    *("flexible", "ordinal", "multinomial", "Surv()", "design_strata", "subset", "dropout", "by"),
    *("imputations", "common_support", "bootstrap", "full_bootstrap", "learners"),
    *("censored", "cbind()", "replicate_weights", "s(t, age)", "s(a, b)"),
    *("sample_weights", "frequency_weights", "weights"),  # its own weights are counts
}
# Arguments of `fit` that change no number.
INERT = {"allow": "codes", "check": True, "device": "cpu", "labels": {"t": "Dose, mg", "a": "Age"}}

DOSES, TIME = np.array([2.5, 3.5]), 3.0


class Reading(NamedTuple):
    meaning: str
    ask: Callable  # of the result, the dose's unit, and any `times`
    names: tuple = ()  # other members of a result that it stands for
    needs_rows: bool = False


def _points(result, doses):
    return {"t": doses} | {each.name: 0.9 for each in result._record.about.variables[1:]}


def _pair(result, unit):
    several = result._record.about.variables
    return [_points(result, each) if several else each for each in unit * DOSES]


def _tested(result, unit, **times):
    times = times if result.method == "flexible" else {}  # Cox's hazard ratio has no time
    several = hasattr(result, "groups") or bool(result._record.about.variables)
    tests = [result.test(each, **times) for each in ["flat", "parallel"][: 1 + several]]
    return pd.DataFrame({"pvalue": [each.pvalue for each in tests]})


def _each_group(found, read):
    return (
        pd.concat({k: read(v) for k, v in found.items()})
        if isinstance(found, dict)
        else read(found)
    )


def _unmeasured(result, unit, **times):
    labels = result.predict(unit * 3, **times).index.to_frame()
    category = [v for v in ("g1", "h1", "car", "1 car") if (labels == v).any(axis=None)]
    category += [1] * ("cause" in labels)
    found = result.unmeasured(*_pair(result, unit), category=next(iter(category), None), **times)
    return _each_group(found, lambda each: pd.DataFrame({"e_value": [each.e_value]}))


def _diagnosed(result, unit, **times):
    return _each_group(result.diagnostics(), lambda each: each.balance)


READINGS = {
    "predict": Reading(
        "Had everyone had the dose", lambda r, unit, **at: r.predict(_points(r, unit * DOSES), **at)
    ),
    "contrast": Reading(
        "Between two such means, in the same people",
        lambda r, unit, **at: r.contrast(*_pair(r, unit), scale="difference", **at),
        ("between",),
    ),
    "slope": Reading(
        "Of that mean in the dose", lambda r, unit, **at: r.slope(_points(r, unit * DOSES), **at)
    ),
    "minimum": Reading(
        "The dose with the least mean",
        lambda r, unit, **at: r.minimum(unit * DOSES, **at),
        ("maximum",),
    ),
    "test": Reading("Of all categories and groups at once", _tested),
    "shift": Reading(
        "The change in the mean if each person's own dose moved",
        lambda r, unit, **at: r.shift(factor=0.9, **at),
        needs_rows=True,
    ),
    "shift(at_most=)": Reading(
        "The same under a cap, a floor or a function; as a difference, ratio or attributable "
        "fraction",
        lambda r, unit, **at: r.shift(at_most={"t": 3.5 * unit}, scale="attributable", **at),
        needs_rows=True,
    ),
    "unmeasured": Reading("How much hidden confounding a contrast bears", _unmeasured, (), True),
    "diagnostics": Reading(
        "Balance and overlap in the population", _diagnosed, ("support",), needs_rows=True
    ),
}
# Members that show or keep those readings, and those that describe the fit itself.
OUTPUTS = ("summary", "plot", "table", "baseline", "report", "save")
FACTS = [
    "params",
    "bse",
    "pvalues",
    "cov_params",
    "conf_int",
    "to_frame",
    "gaps",
    "breakpoints",
    "influence",
    "weights",
    "dropout_weights",
    "strata",
    "method",
    "variance",
    "nobs",
    "df",
    "replicates",
    "failed_replicates",
    "linearization",
    "equations",
    "groups",
    "imputations",
    "pooling",
]


class Refusal(NamedTuple):
    message: str
    cure: str  # the feature that the message names, which takes the place of the first of the pair


def _only_with(feature, *methods):
    message = f"does not apply to method=|Use method='{methods[0]}'"
    return {
        (other, feature): Refusal(message, methods[0]) for other in METHODS if other not in methods
    }


def _refusals(firsts, seconds, message, cure=""):
    return dict.fromkeys(itertools.product(firsts, seconds), Refusal(message, cure))


_WITH_GPS = "weighted", "stratified", "adjusted", "doubly_robust"
_POOLED = "pooled_linearized", "pooled_model"
_VARIANCES = "bootstrap", "full_bootstrap", "sandwich", *_POOLED
_JOINT = "s(t, age)", "s(a, b)"
_UNEQUAL_ROWS = (
    "cluster",
    "sample_weights",
    "replicate_weights",
    "design_strata",
    "dropout",
    "two_part",
)
# An empty cure is to leave the first of the pair out.
REFUSED = {
    **_only_with("density", *_WITH_GPS),
    **_only_with("two_part", *_WITH_GPS),
    **_only_with("strata", "stratified"),
    **_only_with("bandwidth", "stratified"),
    **_only_with("pooled_linearized", "stratified"),
    **_only_with("pooled_model", "stratified"),
    **_only_with("sandwich", "weighted", "balanced", "naive"),
    **_only_with("score", "stratified"),
    **_only_with("trim", "weighted", "doubly_robust"),
    **_only_with("weights", "weighted", "doubly_robust"),
    **_only_with("moments", "balanced"),
    **_only_with("leverage_correction", *_WITH_GPS, "balanced"),
    **_only_with("modifiers", "doubly_robust"),
    **_only_with("learners", "flexible"),
    **_only_with("full_bootstrap", "flexible"),
    **_only_with("shift", "flexible"),
    **_only_with("shift(at_most=)", "flexible"),
    **_refusals(("adjusted", "doubly_robust"), sorted(TIMED), "'balanced'", "balanced"),
    **_refusals(("stratified", "adjusted"), _JOINT, "'weighted'", "weighted"),
    **_refusals(["learners"], _JOINT, "Leave"),
    **_refusals(["two_part"], ["s(a, b)"], "is for one exposure"),
    **_refusals(["common_support"], ["s(a, b)"], "is for one exposure"),
    **_refusals(["dropout"], ["cbind()"], "counted by frequency_weights"),
    **_refusals(("cluster", "design_strata"), ["replicate_weights"], "Leave one out"),
    **_refusals(("bootstrap", "full_bootstrap"), ["replicate_weights"], "Leave variance out"),
    **_refusals(("leverage_correction", "bandwidth"), ["replicate_weights"], "Leave it out"),
    **_refusals(("density", "two_part"), ("weights", "score"), "Leave one out"),
    **{
        pair: Refusal("Leave it out", "")
        for pair in itertools.product(("leverage_correction", "bandwidth"), _VARIANCES)
        if pair[1] != "full_bootstrap" and pair != ("bandwidth", "sandwich")
    },
    **_refusals(_POOLED, _UNEQUAL_ROWS, "Choose from '(linearized|replicate)'"),
    **_refusals(["pooled_model"], ("link", "gamma", *sorted(TIMED)), "Choose from 'linearized'"),
}
# Values of one argument.
_ALTERNATIVES = [("density", "two_part"), _JOINT, *itertools.combinations(_VARIANCES, 2)]
_MOST_OPTIONS = 5  # in a case; more would leave too few rows to fit


_BARRED = {*REFUSED, *_ALTERNATIVES}


def is_allowed(case):
    return not any(pair in _BARRED for pair in itertools.permutations(case, 2))


def possible_pairs(among=FEATURES):
    """Of features that some fit can have together."""
    options = itertools.combinations_with_replacement(OPTIONS, 2)
    cases = [(m, o, *two) for two in options for m in METHODS for o in OUTCOMES]
    return {
        pair
        for case in cases
        if is_allowed(case) and set(case) <= set(among)
        for pair in pairs_in(case)
    }


def pairs_in(case):
    return {frozenset(pair) for pair in itertools.combinations(set(case), 2)}


def covering_cases(among=FEATURES):
    """Few fits that have every possible pair between them: a greedy covering array."""
    wanted, rng, cases = possible_pairs(among), random.Random(0), []

    def grown(case):
        for kind, most in ((METHODS, 1), (OUTCOMES, 1), (OPTIONS, _MOST_OPTIONS)):
            while sum(each in kind for each in case) < most:
                free = [
                    k
                    for k in rng.sample(list(kind), len(kind))
                    if k in among and k not in case and is_allowed([*case, k])
                ]
                gains = {k: len(pairs_in([*case, k]) & wanted) for k in free}
                best = max(gains, key=gains.get, default=None)
                if kind is OPTIONS and gains.get(best, 0) <= len(pairs_in(case) & wanted):
                    break
                case = [*case, best]
        return case

    while wanted:
        seeds = rng.choices(sorted(map(sorted, wanted)), k=6)
        case = max(map(grown, seeds), key=lambda case: len(pairs_in(case) & wanted))
        wanted -= pairs_in(case)
        cases.append(tuple(sorted(case, key=list(FEATURES).index)))
    # The defaults of `flexible` are features too, which its own options have displaced.
    own = "learners", "full_bootstrap"
    plain = [tuple(k for k in case if k not in own) for case in cases if "flexible" in case]
    return list(dict.fromkeys(cases + plain))


def _rows(features):
    for name, feature in features.items():
        others = [b if a == name else a for a, b in REFUSED if name in (a, b)]
        refused = [each for each in others if name not in METHODS and each not in METHODS]
        methods = [each for each in METHODS if each not in others]
        cells = [f"`{name}`", feature.meaning]
        if name not in METHODS:
            cells.append("All" if len(methods) == len(METHODS) else _listed(methods))
            cells.append(_listed(refused))
        cells += ["Yes" if name in PURE else ""] * (name in FEATURES)
        yield "| " + " | ".join(cells) + " |\n"


def _listed(names):
    return ", ".join(f"`{name}`" for name in names)


def page():
    """The manual's page, with its tables as they should be."""
    text = PAGE.read_text(encoding="utf-8")
    for kind, features in zip(
        ("Method", "Outcome", "Option", "Reading"),
        (METHODS, OUTCOMES, OPTIONS, READINGS),
        strict=True,
    ):
        heads = [kind, "What it means", "Methods", "Refused with"][: 2 if kind == "Method" else 4]
        heads += ["Differentiable"] * (kind != "Reading")
        table = f"| {' | '.join(heads)} |\n|{' --- |' * len(heads)}\n" + "".join(_rows(features))
        text = re.sub(rf"(?m)^\| {kind} \|.*\n(\|.*\n)*", table, text)
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
