"""Every pair of features in the table, held to properties that need no known truth."""

import inspect
import itertools
import pickle
import re

import feature_table as table
import numpy as np
import pandas as pd
import pytest
from feature_table import FEATURES, METHODS, OPTIONS, OUTCOMES, READINGS, REFUSED, TIME
from numpy.testing import assert_allclose

import jaxgps
from jaxgps._data import counts
from jaxgps._methods import registry
from jaxgps._outcomes import registry as outcomes
from jaxgps._results import saved_copy

CASES, COHORT = table.covering_cases(), table.cohort(500)
# Each name stands for the same thing as before, and the order of all but the grades changes.
RENAMED = {"bus": "2 bus", "car": "1 car", "foot": "0 foot", "f": "woman", "m": "man"}
RENAMED |= {"g1": "h1", "g2": "h2", "g3": "h3", "m0": "second", "m1": "first"}
DOSE_UNIT, TIME_UNIT, OUTCOME_UNIT = 8.0, 365.25, 50.0
EXPOSURES = {"t": "t ~ a + b", "c": "t ~ a + b + c", "u": "t + u ~ a + b"}


pytestmark = pytest.mark.usefixtures("no_cautions")


def fitted(case, data=COHORT, before=None, after=None, **changes):
    """`before` and `after` change the data, on either side of the features' own preparation."""
    data, options = data if before is None else before(data), {}
    for name in sorted(case, key=lambda name: name in OUTCOMES):
        data, options = FEATURES[name].prepare(data), options | FEATURES[name].options
    left = "".join(FEATURES[name].left for name in case)
    names = ["t", *filter(None, (FEATURES[name].beside for name in case))]
    usual = f"s({', '.join(names)})" if "flexible" in case else " * ".join(names)
    right, exposure = changes.pop("right", usual), EXPOSURES[names[-1]]
    data, options = data if after is None else after(data), options | {"check": False} | changes
    return jaxgps.fit(data, f"{left} ~ {right}", exposure, **options)


def cases_read_in_full():
    """Those of `s(t)`, and enough others for each reading to meet each feature."""
    slow = {"censored", "s(a, b)"}  # minutes for every reading of a surface for each cause
    chosen = [case for case in CASES if "flexible" in case and not slow <= set(case)]
    # Every reading of an adjusted curve takes a pass over the rows, so it gets its simplest case.
    chosen.append(min((case for case in CASES if "adjusted" in case), key=len))
    others = [case for case in CASES if not {"flexible", "adjusted"} & set(case)]
    wanted = {name for case in others for name in case}
    while wanted:
        chosen.append(max(others, key=lambda case: len(wanted & set(case))))
        wanted -= set(chosen[-1])
    return chosen


IN_FULL = cases_read_in_full()


def readable(case):
    names = READINGS if case in IN_FULL else ["predict"]
    return [name for name in names if table.is_allowed([*case, name])]


def when(case, unit=1.0):
    return {"times": unit * TIME} if table.TIMED & set(case) else {}


def read(result, case, name="predict", dose=1.0, time=1.0):
    found = READINGS[name].ask(result, dose, **when(case, time))
    if resampled(case):  # another order of the clusters draws other resamples
        found = found.drop(columns=["se", "lower", "upper", "pvalue"], errors="ignore")
    return found.select_dtypes("number")


def resampled(case):
    return any("bootstrap" in name for name in case)


def without(case, *names):
    return tuple(each for each in case if each not in names)


def respelled(data):
    """The same people: in another order, under other names, and in other units."""
    data = data.sample(frac=1, random_state=0).reset_index(drop=True)
    for name in data.columns.intersection(["kind", "sex", "copy"]):
        data[name] = data[name].map(RENAMED)
    for name in data.columns.intersection(table.REPLICATES):
        data[name] *= 1e3
    if "left" in data:
        data["left"] = data.entered + (data.left - data.entered) * TIME_UNIT
    return data.assign(
        grade=data.grade.map(RENAMED, na_action="ignore"),
        site=data.site.str[::-1],
        region=data.region.str[::-1],
        person=-data.person,
        s=data.s * 1e3,
        a=2 * data.a + 5,
        t=data.t * DOSE_UNIT,
        y=data.y * OUTCOME_UNIT,
        cost=data.cost * OUTCOME_UNIT,
        start=data.start * TIME_UNIT,
        time=data.time * TIME_UNIT,
    )


def in_one_order(found):
    """By the names of the groups and categories, whichever spelling they have."""
    names = [
        [RENAMED.get(v, v) for v in row if isinstance(v, str)]
        for row in found.index.to_frame().to_numpy()
    ]
    return found.iloc[sorted(range(len(found)), key=names.__getitem__)]


def assert_alike(found, expected, tolerance=1e-6, name=""):
    assert np.isfinite(expected.filter(["estimate", "se", "e_value"])).all(axis=None)
    size = tolerance * np.nan_to_num(expected.abs().to_numpy(), posinf=0).max(initial=0)
    assert_allclose(in_one_order(found), in_one_order(expected), tolerance, size, err_msg=name)


def check_spelling(case, result, answers):
    other = fitted(case, after=respelled)
    size = OUTCOME_UNIT if {"gaussian", "gamma"} & set(case) else 1
    units = {"predict": size, "contrast": size, "shift": size, "slope": size / DOSE_UNIT}
    for name, expected in answers.items():
        found = read(other, case, name, DOSE_UNIT, TIME_UNIT)
        scaled = found.columns.intersection(
            ["estimate", "se", "lower", "upper", "from t", "from u"]
        )
        if name == "slope" and "exposure" in found.index.names:  # the other keeps its unit
            found.loc[found.index.get_level_values("exposure") == "u"] /= DOSE_UNIT
        found[scaled] /= (units | {"minimum": DOSE_UNIT}).get(name, 1)
        # The ridge that keeps a stratum's levels finite is measured from the first category.
        ridged = {"stratified", "multinomial"} <= set(case)
        assert_alike(
            found, expected, 5e-3 if ridged else 1e-5 if "flexible" in case else 1e-6, name
        )
    assert_allclose(np.array(other.support) / DOSE_UNIT, result.support, 1e-3)


def check_storage(case, result, answers, folder):
    """A result that has been asked much saves the numbers of one that has been asked nothing."""
    times, unasked = when(case), fitted(case, **table.INERT)
    pickled = pickle.loads(pickle.dumps(unasked))
    asked, fresh = (jaxgps.load(v.save(folder / "fit.jaxgps", **times)) for v in (result, unasked))
    # Cox's risks in several variables are saved as coefficients, with those replicates' covariance.
    linearized = times and "replicate_weights" in case and result._record.about.variables
    for name, expected in answers.items():
        if READINGS[name].needs_rows:
            with pytest.raises(jaxgps.InputError, match="rows"):
                read(asked, case, name)
        else:
            assert_alike(read(asked, case, name), expected, 0.01 if linearized else 1e-5, name)
            pd.testing.assert_frame_equal(read(asked, case, name), read(fresh, case, name))
    if not ("learners" in case and times):  # a pickle has no learners to fit a new time with
        assert_alike(read(pickled, case), answers["predict"], 1e-9)
    assert result.method in str(asked.summary()) and result.plot(**times).lines
    page = result.report(folder / "fit.html", **times).read_text(encoding="utf-8")
    assert "Dose, mg" in page and not re.search(r"\bnan\b[%) <]|cannot be drawn", page)
    tables = (each.table(table.DOSES, reference=3, **times) for each in (asked, result))
    assert set(next(tables)) < set(next(tables))


def written_out(counts):
    copies = COHORT.loc[COHORT.index.repeat(COHORT[counts])]
    person = copies.person + 4000 * copies.groupby(level=0).cumcount()  # as even as before
    return copies.assign(**{counts: 1}, person=person).reset_index(drop=True)


def check_counts(case, answers):
    """A flexible fit chooses its terms among the rows as they stand, so it only comes near."""
    expected = read(fitted(without(case, "frequency_weights"), written_out("k")), case)
    found = answers["predict"]
    if "flexible" not in case:
        assert_alike(found, expected, 0.02 if "common_support" in case else 2e-3)
    elif not resampled(case):
        assert np.median(abs(found.estimate - expected.estimate) / expected.se) < 1.5
        assert 2 / 3 < np.median(found.se / expected.se) < 1.5


def check_copies(case, answers):
    """Whole-number weights are repeated rows, in all but the standard errors and the tuning."""
    if "flexible" in case:
        return
    fixed = {"strata": 3} if "stratified" in case else {}
    fixed |= {"ties": "breslow"} if when(case) else {}  # copies are ties to Efron's method
    weighted, copied = fitted(case, **fixed), fitted(case, written_out("s"), **fixed)
    order_of_one_row = 10 / len(COHORT)
    found, expected = (read(each, case)[["estimate"]] for each in (copied, weighted))
    assert_alike(found, expected, order_of_one_row)
    assert_allclose(copied.support, weighted.support, 0.02)
    balances = (read(each, case, "diagnostics") for each in (copied, weighted))
    assert_allclose(*balances, atol=2 * order_of_one_row)


def check_group(case, answers):
    within = " and ".join(
        ["sex == 'f'", *[OPTIONS["subset"].options["subset"]] * ("subset" in case)]
    )
    alone = read(fitted(without(case, "by"), subset=within), case)
    for column, tolerance in ("estimate", 1e-6), ("se", 2 / len(COHORT)):  # n/(n − 1) has two n's
        assert_alike(*(v.filter([column]) for v in (answers["predict"].loc["f"], alone)), tolerance)


def check_identical_imputations(case, answers):
    same, one = (
        read(fitted(each, COHORT.assign(noise=0)), case)
        for each in (case, without(case, "imputations"))
    )
    assert_alike(same.filter(["estimate", "se"]), one.filter(["estimate", "se"]))


def check_nobody_missing(case, answers):
    full, none = (
        read(fitted(each, COHORT.assign(seen=True)), case)
        for each in (case, without(case, "dropout"))
    )
    assert_alike(full, none)


def check_constant_offset(case, answers):
    data = COHORT.assign(years=12.0)
    assert_alike(
        12 * read(fitted(case, data), case), read(fitted(case, data, offset=None), case), 1e-4
    )


def check_whole_rows(case, answers):
    def merged(data):
        return (
            data.sort_values("start", kind="stable")
            .drop_duplicates(data.columns.intersection(["person", "copy"]), keep="last")
            .assign(start=0.0)
        )

    assert_alike(read(fitted(case, after=merged, id=None), case), answers["predict"])


EQUIVALENTS = {
    "sample_weights": check_copies,
    "frequency_weights": check_counts,
    "by": check_group,
    "imputations": check_identical_imputations,
    "dropout": check_nobody_missing,
    "poisson": check_constant_offset,
    "Surv()": check_whole_rows,
}


@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_features_together(case, tmp_path, monkeypatch):
    monkeypatch.setattr(saved_copy, "_MOST_ROWS", 0)  # so that only the time asked for is saved
    if not (resampled(case) and "design_strata" in case):  # which needs a row a person
        monkeypatch.setattr(counts, "MOST_STAND_INS", 1)  # as with counts too great to repeat
    result = fitted(case, **table.INERT)
    answers = {name: read(result, case, name) for name in readable(case)}
    check_spelling(case, result, answers)
    if case in IN_FULL:
        check_storage(case, result, answers, tmp_path)
    for name in EQUIVALENTS.keys() & set(case):
        EQUIVALENTS[name](case, answers)


def test_the_cases_have_every_pair_that_is_not_refused():
    covered = {pair for case in CASES for pair in table.pairs_in([*case, *readable(case)])}
    for pair in itertools.product([*METHODS, *OUTCOMES], [*OUTCOMES, *OPTIONS, *READINGS]):
        if not set(pair) <= set(OUTCOMES):
            assert (frozenset(pair) in covered) == table.is_allowed(pair) or pair in UNREACHED, pair
    assert table.possible_pairs() <= covered
    options = {name for case in IN_FULL for name in case}
    assert options == set(FEATURES)


# The one method that takes it refuses the outcome.
UNREACHED = {(outcome, "modifiers") for outcome in table.TIMED}


@pytest.mark.parametrize("pair", REFUSED, ids=" ".join)
def test_a_refusal_names_a_cure_that_works(pair):
    def answer(*names):
        options = [name for name in names if name in FEATURES]
        methods = (m for m in METHODS if all(table.is_allowed([m, name]) for name in names))
        case = options if METHODS.keys() & names else [next(methods), *options]
        case += [] if OUTCOMES.keys() & names else ["gaussian"]
        return read(fitted(case), case, *READINGS.keys() & names)

    message, cure = REFUSED[pair]
    with pytest.raises(jaxgps.InputError, match=message) as refusal:
        answer(*pair)
    assert (
        cure in str(refusal.value) or "variance" in FEATURES.get(pair[1], METHODS["naive"]).options
    )
    assert np.isfinite(answer(*filter(None, (cure, pair[1])))).all(axis=None)


def test_every_argument_method_outcome_and_member_is_in_the_table():
    used = {name for feature in FEATURES.values() for name in feature.options} | set(table.INERT)
    arguments = inspect.signature(jaxgps.fit).parameters.values()
    assert {each.name for each in arguments if each.kind is each.KEYWORD_ONLY} == used
    assert set(METHODS) == set(registry.METHODS)
    assert {*outcomes.OUTCOMES, *outcomes.FAMILIES} <= set(OUTCOMES)
    members = {name for kind in (jaxgps.GroupedFit, jaxgps.PooledFit) for name in dir(kind)}
    listed = {*(name.partition("(")[0] for name in READINGS), *table.OUTPUTS, *table.FACTS}
    listed |= {name for each in READINGS.values() for name in each.names}
    assert {name for name in members if not name.startswith("_")} == listed


def test_the_manual_shows_the_table():
    assert table.PAGE.read_text(encoding="utf-8") == table.page()


@pytest.mark.parametrize("outcome", without(OUTCOMES, "link"))
def test_methods_agree_where_every_model_is_right(outcome):
    """The dose is normal, and has no effect on a confounded outcome. So any formula is right."""
    data, rng = table.cohort(8000), np.random.default_rng(0)
    data["t"] = 3 + 0.3 * data.a + 0.2 * data.b + rng.normal(size=len(data))
    found = {
        method: read(fitted((method, outcome), data, right="t"), (outcome,))
        for method in without(METHODS, "adjusted")  # whose model of the outcome is never right here
        if table.is_allowed([method, outcome])
    }
    naive, reference = found.pop("naive"), found["balanced"]
    for method, each in found.items():
        assert (abs(each.estimate - reference.estimate) < 1.5 * reference.se).all(), method
    confounded = 2 if outcome == "censored" else 2.5  # each of two causes has half the events
    assert (abs(naive.estimate - reference.estimate) > confounded * reference.se).any()
