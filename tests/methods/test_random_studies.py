"""`s()` covers the truth of whole studies drawn at random, and those truths are right."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import random_studies
from numpy.testing import assert_allclose
from random_designs import DESIGNS, OUTCOMES, Plan, draw_study, study_of
from scipy.stats import norm

SMALL = 3000
pytestmark = pytest.mark.usefixtures("no_cautions")


def planned(design, outcome, dose="skewed", rows=700):
    return Plan(0, design, outcome, dose, "sigmoid", rows, covariates=5)


def assert_mean(values, expected, weights=None):
    """A weighted mean of independent rows is within four standard errors of what is expected."""
    shares = np.ones(len(values)) if weights is None else np.asarray(weights)
    residuals = shares * (np.asarray(values) - expected)
    assert abs(residuals.sum()) < 4 * np.linalg.norm(residuals)


@pytest.mark.parametrize("seed", range(len(DESIGNS)), ids=list(DESIGNS))
def test_the_first_seed_of_each_design(seed):
    record = random_studies.score_seed(seed, SMALL)
    assert record["refusal"] is None and not record["false_breakpoint"]
    intervals = pd.DataFrame(record["intervals"])
    # There are about 150 intervals in all, so right ones pass 3.7 in under 3% of such sets.
    assert intervals.error.abs().max() < 3.7
    assert intervals.truth_error.max() < 0.2


def test_the_intervals_of_policies_cover():
    plan = planned("policies", "continuous", rows=1000)
    records = [random_studies.score(study_of(plan, replicate)) for replicate in range(40)]
    assert [record["refusal"] for record in records] == [None] * 40
    intervals = pd.DataFrame([row for record in records for row in record["intervals"]])
    for policy in ("delta", "factor", "at_most"):
        answers = intervals[intervals.question == policy]
        # Right intervals cover fewer than 34 times in 40 with a chance of 0.3%.
        assert answers.covered.mean() >= 34 / 40, policy
        assert 0.5 < np.sqrt((answers.error**2).mean()) < 1.35, policy


@pytest.mark.parametrize("outcome", [name for name in OUTCOMES if name != "person-time"])
def test_a_simulated_trial_gives_the_true_level(outcome):
    study, rng = study_of(planned("clusters", outcome, rows=20_000)), np.random.default_rng(1)
    population, count = study.world.population, 200_000
    people = population.people(population.random_points(rng, count))
    treated = replace(people, dose=np.full(count, study.questions[0].at["t"]))
    if outcome == "time to event":
        study.world.outcome.leaving_rate = lambda people: np.full(count, 1e-12)
    trial = study.world.observe(rng, treated, rng.normal(size=count))
    level = study.truth[0] if study.world.outcome.scale == "difference" else np.exp(study.truth[0])
    if outcome in ("ordinal", "multinomial"):
        for category, share in enumerate(level):
            assert_mean(trial.y == category, share)
    elif outcome == "time to event":
        assert_mean(trial.years <= study.world.outcome.times, level)
    elif outcome in ("area counts", "cbind"):
        size = trial.years if outcome == "area counts" else trial.y + trial.failures
        assert_mean(trial.y / size, level, size)
    else:
        assert_mean(trial.y, level)


def test_simulated_policies_have_their_true_effects():
    study, rng = study_of(planned("policies", "continuous", rows=20_000)), np.random.default_rng(1)
    world = study.world
    people = world.population.people(world.population.random_points(rng, 400_000))
    delta, factor, *caps = (question.at for question in study.questions[1:])
    doses = [people.dose + delta["delta"], people.dose * factor["factor"]]
    doses += [np.minimum(people.dose, cap["at_most"]) for cap in caps]
    for dose, truth in zip(doses, study.truth[1:], strict=True):
        assert_mean(world.predictor(replace(people, dose=dose)) - world.predictor(people), truth)


def test_a_true_rate_is_standardized_to_the_observed_person_time():
    study, rng = study_of(planned("simple", "person-time", rows=20_000)), np.random.default_rng(1)
    world, count = study.world, 400_000
    people = world.population.people(world.population.random_points(rng, count))
    treated = replace(people, dose=np.full(count, study.questions[0].at["t"]))
    hazard = world.outcome.mean(treated, world.predictor(treated))
    assert_mean(hazard, np.exp(study.truth[0]), world.observe(rng, people).years)
    trial = world.observe(rng, treated)
    assert_mean(trial.y - hazard * trial.years, 0)


@pytest.mark.parametrize(
    "design", [name for name in DESIGNS if name.startswith(("weights", "case", "survey"))]
)
def test_a_weighted_sample_stands_for_its_population(design):
    outcome = "time to event" if design == "case-cohort" else "binary"
    study = study_of(planned(design, outcome, rows=10_000))
    everyone = study.world.independent_rows(np.random.default_rng(1), 400_000)
    for column in ["x0", "x2"] if design == "survey" else ["x0", "x2", "t", "y"]:
        assert_mean(study.data[column], everyone[column].mean(), study.data.w)


def test_imputations_keep_the_confounders_associations():
    study = study_of(planned("imputations", "continuous", rows=100_000))
    everyone = study.world.independent_rows(np.random.default_rng(1), 400_000)
    first, second = study.data[:2]
    assert 0.02 < (first.x2 != second.x2).mean() < 0.25
    columns = ["x0", "x2", "t", "y"]
    assert_allclose(first[columns].corr(), everyone[columns].corr(), atol=0.015)


def test_an_interval_is_scored_in_its_own_standard_errors(monkeypatch):
    study = study_of(planned("simple", "binary"))
    truths = iter(study.truth)

    def three_errors_too_high(*_):
        logs = next(truths) + 0.1 * (3 + np.array([0, -1, 1]) * norm.ppf(0.975))
        return pd.DataFrame([np.exp(logs)], columns=["estimate", "lower", "upper"])

    monkeypatch.setattr(random_studies, "ask", three_errors_too_high)
    intervals = random_studies.compare_with_truth(None, study)
    assert_allclose(intervals.error, 3)
    assert not intervals.covered.any()


def test_a_run_saves_each_study_and_goes_on_after_a_refusal(tmp_path, monkeypatch):
    def without_a_dose_at_first(seed, most_rows):
        study = draw_study(seed, most_rows)
        return study._replace(data=study.data.drop(columns="t")) if seed == 0 else study

    monkeypatch.setattr("reporting.SCRATCH", tmp_path)
    monkeypatch.setattr(random_studies, "draw_study", without_a_dose_at_first)
    random_studies.main(["--count", "2", "--design", "simple", "--most-rows", "700"])
    lines = (tmp_path / "random-studies.jsonl").read_text(encoding="utf-8").splitlines()
    assert [json.loads(line)["seed"] for line in lines] == [0, len(DESIGNS)]
    table = tmp_path / "random-studies-design.md"
    written = table.read_text(encoding="utf-8")
    random_studies.main(["--summarize"])
    assert "| simple | 2 | 1 |" in written and table.read_text(encoding="utf-8") == written
