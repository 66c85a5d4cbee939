"""Whole studies drawn at random, each with its data, its call of `jaxgps.fit` and its truth.

`draw_study(seed)` is the entry point. A `Population` turns a row of uniform numbers into a person.
Pseudo-random rows give the sample, and scrambled Sobol points give the integrals that are the
truth, so the two cannot drift apart. Every confounder is measured.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import expit, log_ndtr, logit, ndtr, ndtri, softmax
from scipy.stats import qmc

Array, Generator = np.ndarray, np.random.Generator
MOST_ROWS = 60_000
HORIZON, END_OF_FOLLOW_UP = 6.0, 9.0
SCRAMBLES = 4

# These are the columns of a person's uniform numbers. The covariates' columns follow the last.
AGE, DOSE, SITE, EXPOSED, SECOND_DOSE, CLUSTER_DOSE, OTHER_COVARIATES = range(7)
# The first three covariates are always a continuous, a skewed and a binary one.
BINARY_COVARIATE, AREA_COVARIATES = 2, 2


def softplus(values: Array) -> Array:
    return np.logaddexp(0, values)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def choose(rng: Generator, options: Any) -> Any:
    return list(options)[rng.integers(len(options))]


# A curve takes the dose in standard units, and the place of any kink or jump in those units.
SMOOTH_CURVES = {
    "flat": lambda dose, corner: np.zeros_like(dose),
    "line": lambda dose, corner: 0.2 * dose,
    "saturating": lambda dose, corner: -0.45 * softplus(-1.5 * dose),
    "sigmoid": lambda dose, corner: 0.8 * expit(2.5 * (dose - corner)),
    "J": lambda dose, corner: 1.2 * (dose + 0.5) ** 2 / (4 + (dose + 0.5) ** 2),
    "wave": lambda dose, corner: 0.35 * np.cos(1.6 * dose + 1) / (1 + dose**2 / 9),
}
CURVES = SMOOTH_CURVES | {
    "kink": lambda dose, corner: 0.5 * np.minimum(dose, corner),
    "jump": lambda dose, corner: 0.5 * (dose > corner),
}
COVARIATE_SHAPES = (
    lambda score: score,
    lambda score: 1.4 * score**2 / (1 + score**2 / 4),
    lambda score: softplus(2 * score),
    lambda score: 3 * expit(3 * score - 1),
    lambda score: score / 2 + np.cos(2 * score),
)
CONTINUOUS_DOSES = ("normal", "skewed")
UNHEAPED_DOSES = (*CONTINUOUS_DOSES, "rounded")
DOSES_WITH_ZEROS = ("heaped at zero", "few exposed")
COMMON_DOSES = (*UNHEAPED_DOSES, "heaped at zero")
DOSES = (*UNHEAPED_DOSES, *DOSES_WITH_ZEROS)


class Plan(NamedTuple):
    """What a seed picks before any row is drawn. The sample has about `rows` rows."""

    seed: int
    design: str
    outcome: str
    dose: str
    curve: str
    rows: int
    covariates: int


@dataclass(frozen=True)
class People:
    """Rows of a population, before their outcomes are drawn.

    `scores` holds a standard normal score behind each continuous covariate, and the level of each
    other one. `dose_score` is the nearly standard normal number of which the dose is a function,
    and `expected_score` its mean given the covariates. `dose_rank` rises from 0 to 1 with the
    observed dose, and stays as it is when a question sets another. `prognosis` is the covariates'
    part of the outcome's linear predictor, and `susceptibility` multiplies the dose's part.
    """

    scores: Array
    site: Array
    expected_score: Array
    dose_score: Array
    dose: Array
    dose_rank: Array
    second_dose: Array
    prognosis: Array
    susceptibility: Array

    @property
    def age(self) -> Array:
        """The first covariate, in standard units."""
        return self.scores[:, 0]


class Population:
    """The distribution of covariates and doses, and the outcome's linear predictor."""

    def __init__(self, plan: Plan, rng: Generator) -> None:
        self.plan, self.design, count = plan, DESIGNS[plan.design], plan.covariates
        self.width = OTHER_COVARIATES + count - 1
        others = ["continuous", "continuous", "skewed", "binary", "categorical"]
        self.kinds = ["continuous", "skewed", "binary", "categorical"]
        self.kinds += [choose(rng, others) for _ in range(count - 4)]
        self.correlations = rng.uniform(-0.4, 0.4, count)
        self.shapes = [choose(rng, COVARIATE_SHAPES) for _ in range(count)]
        levels = [2 if kind == "binary" else rng.integers(3, 7) for kind in self.kinds]
        self.cuts = [ndtri(rng.dirichlet(np.full(n, 8)).cumsum()[:-1]) for n in levels]
        self.level_effects = [2 * rng.permutation(n) / (n - 1) for n in levels]
        self.pairs = [rng.choice(min(count, 6), 2, replace=False) for _ in range(rng.integers(3))]

        # Later covariates matter less. Most push the dose and the outcome the same way.
        sizes = np.r_[np.arange(1, count + 1) ** -rng.uniform(0.2, 1), [0.5] * len(self.pairs)]
        sizes *= rng.choice([-1, 1], len(sizes))
        self.loadings = sizes[:, None] * rng.normal([1, 1, 0.5], [0.3, 0.6, 0.8], (len(sizes), 3))
        if self.design.dose_is_shared:
            self.loadings[AREA_COVARIATES:, 0] = 0
        self.confounding = rng.uniform(0.25, 0.55)
        self.noise = (1 - self.confounding**2) ** 0.5
        strengths = [self.confounding, rng.uniform(0.4, 0.9), 0.4]

        self.cluster_share = rng.uniform(0.05, 0.4) * self.design.clustered
        self.cluster_sd = rng.uniform(0.1, 0.4) * self.design.clustered
        self.amplitude = rng.uniform(0.5, 1.3) * rng.choice([-1, 1])
        self.modification = choose(rng, [0, 0.3, 0.6])
        if self.design.variables == "t, x0":
            self.modification = 0.6
        self.step_at_zero = choose(rng, [0, 0.3]) if plan.dose in DOSES_WITH_ZEROS else 0
        self.exposed_share = rng.uniform(0.4, 0.8)
        if plan.dose == "few exposed":
            self.exposed_share = np.clip(400 / plan.rows, log_uniform(rng, 0.005, 0.04), 0.2)

        self.site_cuts, self.site_effects = np.empty(0), np.zeros((1, 2))
        if self.design.has_sites:
            sites = round(log_uniform(rng, 20, np.clip(plan.rows / 8, 20, 5000)))
            self.site_cuts = rng.dirichlet(np.full(sites, 1.5)).cumsum()[:-1]
            # The sites are in the order of their effects, which makes the integrals accurate.
            quality = np.sort(rng.normal(size=sites))
            self.site_effects = 0.4 * np.c_[0.7 * (quality + rng.normal(size=sites)), quality]

        pilot = self.sobol_points(rng, 12)
        terms = self._terms(self._scores(pilot))
        self.centres = terms.mean(0)
        self.loadings *= strengths / (terms @ self.loadings).std(0)
        self.median, self.spread = 0.0, 1.0  # The pilot's doses are needed to set these.
        self._amounts = np.sort(self._amount(self.people(pilot).dose_score))
        self.median = self.quantile(0.5)
        self.spread = (self.quantile(0.9) - self.quantile(0.1)) / 2.56
        corner = self.quantile(choose(rng, [0.4, 0.6, 0.8]) + rng.uniform(-0.03, 0.03))
        self.corner = (corner + 0.5 * (plan.dose == "rounded") - self.median) / self.spread

    def sobol_points(self, rng: Generator, log2_count: int) -> Array:
        points = qmc.Sobol(self.width, seed=rng).random_base2(log2_count)
        return np.asfortranarray(points + 2.0**-31)  # No point may be exactly zero.

    def random_points(self, rng: Generator, count: int) -> Array:
        return rng.random((self.width, count)).T

    def quantile(self, share: float) -> float:
        """A quantile of the dose, leaving out any heap at zero."""
        return float(self._amounts[int(share * len(self._amounts))])

    def _scores(self, points: Array) -> Array:
        scores = np.empty((len(points), len(self.kinds)), order="F")
        scores[:, 0] = ndtri(points[:, AGE])
        for column in range(1, len(self.kinds)):
            correlation = self.correlations[column]
            latent = (1 - correlation**2) ** 0.5 * ndtri(points[:, OTHER_COVARIATES + column - 1])
            latent += correlation * scores[:, 0]
            is_discrete = self.kinds[column] in ("binary", "categorical")
            scores[:, column] = self.cuts[column].searchsorted(latent) if is_discrete else latent
        return scores

    def _terms(self, scores: Array) -> Array:
        terms = [
            self.level_effects[column][scores[:, column].astype(int)] - 1
            if kind in ("binary", "categorical")
            else self.shapes[column](scores[:, column])
            for column, kind in enumerate(self.kinds)
        ]
        terms += [np.arctan(terms[left]) * np.arctan(terms[right]) for left, right in self.pairs]
        return np.array(terms).T

    def _amount(self, dose_score: Array) -> Array:
        if self.plan.dose == "normal":
            return 50 + 10 * dose_score
        if self.plan.dose == "rounded":
            return np.round(14 + 3 * dose_score)
        return 4 * softplus(dose_score + 1) ** 2

    def people(self, points: Array, scores: Array | None = None) -> People:
        """The people at these uniform numbers. `scores` replaces their covariates."""
        scores = self._scores(points) if scores is None else scores
        sums = self._terms(scores) @ self.loadings - self.centres @ self.loadings
        site = self.site_cuts.searchsorted(points[:, SITE])
        expected_score = sums[:, 0] + self.site_effects[site, 0]
        shared = 1 if self.design.dose_is_shared else self.cluster_share
        noise = (1 - shared) ** 0.5 * ndtri(points[:, DOSE])
        noise += shared**0.5 * ndtri(points[:, CLUSTER_DOSE])
        dose_score = expected_score + self.noise * noise
        dose = self._amount(dose_score)
        if self.plan.dose in DOSES_WITH_ZEROS:
            dose = dose * (points[:, EXPOSED] < expit(logit(self.exposed_share) + expected_score))
        second_dose = sums[:, 2] + 0.3 * noise + 0.85 * ndtri(points[:, SECOND_DOSE])
        modifier = 2 * ndtr(scores[:, 0]) - 1.25 + 0.5 * scores[:, BINARY_COVARIATE]
        return People(
            scores,
            site,
            expected_score,
            dose_score,
            dose,
            expit(1.7 * (dose - self.median) / self.spread),
            second_dose,
            prognosis=sums[:, 1] + self.site_effects[site, 1],
            susceptibility=1 + self.modification * modifier,
        )

    def people_along_dose(self, points: Array) -> tuple[People, Array]:
        """People whose dose depends on one column of the points alone, and importance weights.

        A jump or a cap then lies across one axis, where Sobol points integrate it best. This is
        for designs without clusters.
        """
        scores, proposed = self._scores(points), ndtri(points[:, DOSE])
        residual = (proposed - self.people(points, scores).expected_score) / self.noise
        moved = points.copy(order="F")
        moved[:, DOSE] = ndtr(residual.clip(-8, 8))
        return self.people(moved, scores), np.exp((proposed**2 - residual**2) / 2)

    def effect(self, people: People) -> Array:
        """The dose's part of each person's linear predictor."""
        standard = (people.dose - self.median) / self.spread
        effect = CURVES[self.plan.curve](standard, self.corner)
        if self.plan.curve != "flat":
            effect = effect + self.step_at_zero * (people.dose > 0)
        if self.design.variables == "t, b":
            effect = effect + np.arctan(people.second_dose) * (0.3 + 0.5 * effect)
        return self.amplitude * people.susceptibility * effect

    def frame(self, people: People) -> pd.DataFrame:
        """The covariates and doses as an analyst would receive them."""
        columns: dict[str, Any] = {}
        for column, (kind, score) in enumerate(zip(self.kinds, people.scores.T, strict=True)):
            if kind == "categorical":
                levels = list("abcdef")[: len(self.level_effects[column])]
                columns[f"x{column}"] = pd.Categorical.from_codes(score.astype(int), levels)
            else:
                columns[f"x{column}"] = np.exp(0.8 * score) if kind == "skewed" else score
        if self.design.has_sites:  # A site's number says nothing of its effect.
            numbers = np.random.default_rng(self.plan.seed).permutation(len(self.site_effects))
            columns["site"] = numbers[people.site]
        if self.design.variables == "t, b":
            columns["b"] = people.second_dose
        return pd.DataFrame(columns | {"t": people.dose})


class Outcome:
    """A kind of outcome: how it is drawn, its mean, and how a user names it in a call.

    `predictor` is the prognosis, plus the dose's effect, plus any cluster's effect.
    """

    left_side, offset_term, scale = "y", "", "ratio"
    family: str | None = None
    times: float | None = None

    def __init__(self, rng: Generator, rare: bool) -> None:
        self.baseline = logit(rng.uniform(0.015, 0.05) if rare else rng.uniform(0.1, 0.45))
        self.noise = rng.uniform(0.7, 1.4)

    def draw(self, rng: Generator, people: People, predictor: Array) -> dict[str, Array]:
        """The outcome's columns."""
        raise NotImplementedError

    def mean(self, people: People, predictor: Array) -> Array:
        """Each person's mean, risk or rate. Categories add a leading axis."""
        raise NotImplementedError

    def person_time(self, people: People, predictor: Array) -> Array:
        """Each person's expected person-time. It is 1 unless the outcome is a rate."""
        return np.ones_like(predictor)

    def log_likelihood(self, outcome: Array, predictor: Array) -> Array:
        """The log likelihood up to a constant, which only the imputer needs."""
        raise NotImplementedError


class Continuous(Outcome):
    """A measurement with normal errors of one size."""

    scale = "difference"

    def draw(self, rng, people, predictor):
        return {"y": rng.normal(predictor, self.noise)}

    def mean(self, people, predictor):
        return predictor

    def log_likelihood(self, outcome, predictor):
        return -0.5 * ((outcome - predictor) / self.noise) ** 2


class Heteroscedastic(Continuous):
    """A measurement with skewed errors, which grow with the dose and with age."""

    def draw(self, rng, people, predictor):
        spread = self.noise * (0.3 + people.dose_rank + 0.5 * ndtr(people.age))
        return {"y": predictor + spread * (rng.gamma(4, size=len(predictor)) - 4) / 2}


class Binary(Outcome):
    """A yes or no, from a logistic model."""

    family = "binomial"

    def draw(self, rng, people, predictor):
        return {"y": rng.binomial(1, self.mean(people, predictor))}

    def mean(self, people, predictor):
        return expit(self.baseline + predictor)

    def log_likelihood(self, outcome, predictor):
        return outcome * (self.baseline + predictor) - softplus(self.baseline + predictor)


class Trials(Binary):
    """Successes and failures, out of a number of trials that is unrelated to anything else."""

    left_side = "cbind(y, failures)"

    def draw(self, rng, people, predictor):
        trials = rng.geometric(1 / 6, len(predictor))
        successes = rng.binomial(trials, self.mean(people, predictor))
        return {"y": successes, "failures": trials - successes}


class TimeToEvent(Outcome):
    """A Weibull time, censored at a rate that goes with age and the dose."""

    left_side, times = "Surv(years, y)", HORIZON

    def __init__(self, rng, rare):
        super().__init__(rng, rare)
        self.shape = rng.uniform(0.7, 1.8)

    def hazard_by_horizon(self, predictor):
        return softplus(self.baseline) * np.exp(predictor)

    def leaving_rate(self, people):
        return 0.01 + 0.05 * ndtr(people.age) + 0.04 * people.dose_rank

    def draw(self, rng, people, predictor):
        waiting = rng.exponential(size=len(predictor)) / self.hazard_by_horizon(predictor)
        event = HORIZON * waiting ** (1 / self.shape)
        leaving = np.minimum(rng.exponential(1 / self.leaving_rate(people)), END_OF_FOLLOW_UP)
        return {"years": np.minimum(event, leaving), "y": (event <= leaving).astype(int)}

    def mean(self, people, predictor):
        return -np.expm1(-self.hazard_by_horizon(predictor))


class PersonTime(TimeToEvent):
    """Deaths at a constant hazard, over a follow-up that death or leaving cuts short."""

    left_side, offset_term, family, times = "y", " + offset(log(years))", "poisson", None

    def __init__(self, rng, rare):
        super().__init__(rng, rare)
        self.shape = 1

    def leaving_rate(self, people):
        return 0.02 + 0.2 * ndtr(people.age)

    def mean(self, people, predictor):
        return self.hazard_by_horizon(predictor) / HORIZON

    def person_time(self, people, predictor):
        exit_rate = self.mean(people, predictor) + self.leaving_rate(people)
        return -np.expm1(-END_OF_FOLLOW_UP * exit_rate) / exit_rate


class AreaCounts(Outcome):
    """Negative binomial counts in areas whose lognormal populations go with age and the dose."""

    offset_term, family = " + offset(log(years))", "poisson"

    def __init__(self, rng, rare):
        super().__init__(rng, rare)
        self.rate, self.variation = log_uniform(rng, 3e-4, 1e-2), rng.uniform(0.08, 0.35)
        self.crowding = rng.uniform(-0.5, 1.5)

    def person_time(self, people, predictor):
        return 8000 * np.exp(self.crowding * people.dose_rank - ndtr(people.age))

    def mean(self, people, predictor):
        return self.rate * np.exp(predictor / 2)

    def draw(self, rng, people, predictor):
        size = rng.lognormal(-(self.noise**2) / 2, self.noise, len(predictor))
        years = size * self.person_time(people, predictor)
        expected, shape = years * self.mean(people, predictor), self.variation**-2
        return {"years": years, "y": rng.negative_binomial(shape, shape / (shape + expected))}


class Ordinal(Outcome):
    """Four ordered categories, with proportional odds given the covariates."""

    family = "ordinal"

    def mean(self, people, predictor):
        at_most = expit(self.noise * np.array([[-1.1], [0.1], [1.3]]) - predictor)
        return np.diff(at_most, axis=0, prepend=0, append=1)

    def draw(self, rng, people, predictor):
        at_most = self.mean(people, predictor).cumsum(0)[:-1]
        return {"y": (rng.random(len(predictor)) > at_most).sum(0)}


class Multinomial(Ordinal):
    """Three categories without an order."""

    family = "multinomial"

    def mean(self, people, predictor):
        third = people.prognosis - 0.6 * predictor + 0.3 * people.age - 0.4
        return softmax([np.zeros_like(predictor), predictor - 0.2, third], axis=0)


OUTCOMES = {
    "continuous": Continuous,
    "heteroscedastic": Heteroscedastic,
    "binary": Binary,
    "time to event": TimeToEvent,
    "person-time": PersonTime,
    "area counts": AreaCounts,
    "cbind": Trials,
    "ordinal": Ordinal,
    "multinomial": Multinomial,
}


class World(NamedTuple):
    """A population with its outcome. It gives both samples and true means."""

    population: Population
    outcome: Outcome

    def predictor(self, people: People) -> Array:
        return people.prognosis + self.population.effect(people)

    def observe(self, rng: Generator, people: People, cluster_effect: Any = 0) -> pd.DataFrame:
        """The people's rows. `cluster_effect` is in standard units."""
        predictor = self.predictor(people) + self.population.cluster_sd * cluster_effect
        return self.population.frame(people).assign(**self.outcome.draw(rng, people, predictor))

    def independent_rows(self, rng: Generator, count: int) -> pd.DataFrame:
        return self.observe(rng, self.population.people(self.population.random_points(rng, count)))

    def _events_and_person_time(self, people: People) -> tuple[Array, Array]:
        """Their means given dose and covariates, by Gauss's rule over the cluster's effect."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(5 if self.population.cluster_sd else 1)
        without_cluster, events, person_time = self.predictor(people), 0, 0
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            predictor = without_cluster + self.population.cluster_sd * node
            time = weight * self.outcome.person_time(people, predictor)
            events = events + time * self.outcome.mean(people, predictor)
            person_time = person_time + time
        return events, person_time

    def true_means(
        self, people: People, doses: list[dict[str, Any]], weights: Any = 1
    ) -> list[Array]:
        """The mean outcome under each setting of the fields `dose` and `second_dose`.

        A rate is standardized to the person-time that the people have at their observed doses.
        """
        observed_time = weights * self._events_and_person_time(people)[1]
        means = []
        for setting in doses:
            events, person_time = self._events_and_person_time(replace(people, **setting))
            means.append(np.atleast_1d(events / person_time @ observed_time / observed_time.sum()))
        return means


# A sampler returns the data, and the options of `jaxgps.fit` that describe how they were drawn.
Sample = tuple[Any, dict[str, Any]]


def simple_sample(world: World, rng: Generator, rows: int) -> Sample:
    return world.independent_rows(rng, rows), {}


def _clustered_rows(world: World, rng: Generator, cluster: Array, points: Array) -> pd.DataFrame:
    """Rows that share a part of their dose and of their outcome. The two parts are independent."""
    count = cluster.max() + 1
    points[:, CLUSTER_DOSE] = rng.random(count)[cluster]
    people = world.population.people(points)
    return world.observe(rng, people, rng.normal(size=count)[cluster]).assign(cluster=cluster)


def cluster_sample(world: World, rng: Generator, rows: int) -> Sample:
    """Clusters of lognormal size, whose members share the first two covariates."""
    fewest = 100 if world.population.design.dose_is_shared else 50
    count = round(log_uniform(rng, fewest, np.clip(rows / 5, fewest, 3000)))
    sizes = rng.lognormal(0, rng.uniform(0.6, 1.2), count)
    cluster = rng.choice(count, rows, p=sizes / sizes.sum())
    points = world.population.random_points(rng, rows)
    points[:, [AGE, OTHER_COVARIATES]] = rng.random((count, AREA_COVARIATES))[cluster]
    return _clustered_rows(world, rng, cluster, points), {"cluster": "cluster"}


def _sample_by_chance(
    world: World, rng: Generator, rows: int, chance_of: Callable[[pd.DataFrame], Any]
) -> pd.DataFrame:
    """Independent people, each kept with a known chance, until there are enough."""
    batches: list[pd.DataFrame] = []
    while sum(map(len, batches)) < rows:
        candidates = world.independent_rows(rng, min(4 * rows, 200_000))
        chance = np.asarray(chance_of(candidates))
        batches.append(candidates.assign(w=1 / chance)[rng.random(len(chance)) < chance])
    return pd.concat(batches, ignore_index=True)[:rows]


def weighted_sample(world: World, rng: Generator, rows: int, depends_on: str) -> Sample:
    """The chance of being sampled varies up to 15-fold with covariates, the dose or the outcome."""
    least, population = 1 / rng.uniform(4, 15), world.population
    typical_outcome = world.independent_rows(rng, 1000).y.mean()

    def chance_of(data: pd.DataFrame) -> Any:
        favour = {
            "covariates": lambda: ndtr(data.x0 + data.x2 - 0.5),
            "dose": lambda: ndtr((data.t - population.median) / population.spread),
            "outcome": lambda: ndtr(2 * (data.y - typical_outcome)),
        }[depends_on]()
        return least + (1 - least) * favour

    return _sample_by_chance(world, rng, rows, chance_of), {"sample_weights": "w"}


def case_control_sample(world: World, rng: Generator, rows: int) -> Sample:
    """Fixed numbers of cases and controls, weighted to the population's known prevalence."""
    everyone = world.population.people(world.population.sobol_points(rng, 16))
    prevalence = world.true_means(everyone, [{}])[0].item()
    cases = rows // (1 + rng.integers(1, 5))
    counts, shares = np.array([rows - cases, cases]), np.array([1 - prevalence, prevalence])
    pool: list[pd.DataFrame] = []
    while sum(batch.y.sum() for batch in pool) < cases:
        candidates = world.independent_rows(rng, 50_000)
        pool.append(candidates[(candidates.y == 1) | (candidates.index < 2 * rows)])
    data = pd.concat(pool, ignore_index=True)
    data = data[data.groupby("y").cumcount() < counts[data.y]]
    data = data.assign(case=data.y, w=(shares / data.y.value_counts().sort_index().values)[data.y])
    return data.reset_index(drop=True), {"sample_weights": "w", "design_strata": "case"}


def case_cohort_sample(world: World, rng: Generator, rows: int) -> Sample:
    """Everyone with an event, and a random subcohort.

    The number of cases is random, so the cases are not a stratum of the design.
    """
    subcohort = rng.uniform(0.04, 0.15)
    data = _sample_by_chance(world, rng, rows, lambda data: np.where(data.y, 1, subcohort))
    return data, {"sample_weights": "w"}


def survey_sample(world: World, rng: Generator, rows: int, replicated: bool = False) -> Sample:
    """Equal strata of age, sampled at unequal rates, with 2 to 4 clusters in each.

    Within a cluster, one level of the binary covariate is undersampled. Replicate weights are
    Fay's, with a factor of 0.3, from two clusters in each stratum.
    """
    strata = rng.integers(20, 64)
    clusters_in = np.full(strata, 2) if replicated else rng.integers(2, 5, strata)
    stratum_of = np.repeat(np.arange(strata), clusters_in)
    effort = rng.uniform(1, 4, strata)[stratum_of]
    listed = np.ceil(1.4 * rows * effort / effort.sum()).astype(int)
    cluster = np.repeat(np.arange(len(listed)), listed)
    stratum = stratum_of[cluster]
    points = world.population.random_points(rng, len(cluster))
    points[:, AGE] = (stratum + points[:, AGE]) / strata
    data = _clustered_rows(world, rng, cluster, points)
    chance = np.where(data.x2, 1, 0.45)
    data = data.assign(stratum=stratum, w=1e5 / np.bincount(stratum)[stratum] / chance)
    data = data[rng.random(len(data)) < chance].reset_index(drop=True)
    if not replicated:
        return data, {"sample_weights": "w", "design_strata": "stratum", "cluster": "cluster"}
    signs = hadamard(32 if strata < 32 else 64)[1:]
    half = np.where(data.cluster % 2, 1, -1)[:, None] * signs[data.stratum]
    columns = pd.DataFrame(data.w.to_numpy()[:, None] * (1 + 0.7 * half)).add_prefix("w")
    options = {"replicate_weights": list(columns), "replicate_scale": 1 / (columns.shape[1] * 0.49)}
    return data.join(columns), options | {"sample_weights": "w"}


def imputed_sample(world: World, rng: Generator, rows: int) -> Sample:
    """The binary confounder is missing at random given dose and outcome, and is imputed properly.

    The imputer is a logistic regression on the complete rows. One of its terms is the true log
    odds given everything else, so its model is right. Each imputation draws new coefficients
    from the normal approximation to their posterior.
    """
    population = world.population
    points = population.random_points(rng, rows)
    people = population.people(points)
    data = world.observe(rng, people)
    outcome, correlation = data.y.to_numpy(), population.correlations[BINARY_COVARIATE]
    probit = correlation * people.age - population.cuts[BINARY_COVARIATE]
    probit /= (1 - correlation**2) ** 0.5
    log_odds = log_ndtr(probit) - log_ndtr(-probit)
    for level, sign in ((1, 1), (0, -1)):
        scores = people.scores.copy()
        scores[:, BINARY_COVARIATE] = level
        supposed = replace(population.people(points, scores), dose=people.dose)
        residual = (people.dose_score - supposed.expected_score) / population.noise
        of_outcome = world.outcome.log_likelihood(outcome, world.predictor(supposed))
        log_odds += sign * (of_outcome - residual**2 / 2)

    standard_outcome, dose = (outcome - outcome.mean()) / outcome.std(), people.dose_score
    missing = rng.random(rows) < rng.uniform(0.3, 0.8) * ndtr((standard_outcome - dose) / 2)
    terms = np.c_[log_odds, np.ones(rows), people.age, standard_outcome, dose, dose**2]
    known, coefficients = terms[~missing], np.eye(terms.shape[1])[0]
    for _ in range(8):
        fitted = expit(known @ coefficients)
        covariance = np.linalg.inv(known.T * (fitted * (1 - fitted)) @ known)
        coefficients += covariance @ known.T @ (data.x2.to_numpy()[~missing] - fitted)
    draws = rng.multivariate_normal(coefficients, covariance, choose(rng, [5, 10]))
    imputed = (rng.binomial(1, expit(terms @ drawn)) for drawn in draws)
    return [data.assign(x2=np.where(missing, values, data.x2)) for values in imputed], {}


class Question(NamedTuple):
    """One number to estimate, or one for each category.

    `kind` is "level", "contrast", or the argument of `shift` that states the policy. `at` holds
    the variables' values, or the policy, and `reference` the values that a contrast is against.
    """

    kind: str
    at: dict[str, float]
    reference: dict[str, float] | None = None


def curve_questions(population: Population) -> list[Question]:
    """The level at the median dose, and four contrasts with it. A heap at zero is among them."""
    middle = {"t": population.median}
    doses = [population.quantile(share) for share in (0.1, 0.27, 0.72, 0.9)]
    if population.plan.dose in DOSES_WITH_ZEROS:
        doses[0] = 0.0
    return [Question("level", middle), *(Question("contrast", {"t": t}, middle) for t in doses)]


def surface_questions(population: Population) -> list[Question]:
    """The level at the centre of two doses, and contrasts of four corners with it."""
    centre = {"t": population.median, "b": 0.0}
    corners = [{"t": population.quantile(q), "b": b} for q in (0.2, 0.8) for b in (-0.7, 0.7)]
    return [Question("level", centre), *(Question("contrast", at, centre) for at in corners)]


def modifier_questions(population: Population) -> list[Question]:
    """The level at the mean age, and two contrasts each among the young and among the old."""
    contrasts = [
        Question("contrast", {"t": population.quantile(q), "x0": age}, {"t": population.median})
        for age in (-0.9, 0.9)
        for q in (0.15, 0.85)
    ]
    return [Question("level", {"t": population.median, "x0": 0.0}), *contrasts]


def policy_questions(population: Population) -> list[Question]:
    """The level at the median dose, and a shift, a factor and two caps against the present."""
    return [
        Question("level", {"t": population.median}),
        Question("delta", {"delta": 0.3 * population.spread}),
        Question("factor", {"factor": 0.94 if population.plan.dose == "normal" else 0.8}),
        *(Question("at_most", {"at_most": population.quantile(q)}) for q in (0.7, 0.9)),
    ]


def _doses_under(at: dict[str, float], people: People) -> dict[str, Array]:
    moved = people.dose * at.get("factor", 1) + at.get("delta", 0)
    dose = np.full_like(moved, at["t"]) if "t" in at else moved.clip(max=at.get("at_most", np.inf))
    return {"dose": dose, "second_dose": at.get("b", people.second_dose)}


def true_answers(world: World, questions: list[Question], points: Array) -> Array:
    """The answers in the people at these points, with a row a question and a column a category.

    They are means and their differences for a continuous outcome, and otherwise the logarithms
    of means and of their ratios.
    """
    link = np.log if world.outcome.scale == "ratio" else np.asarray
    people_of_age: dict[float | None, People] = {}
    along_dose, answers = None, []
    for question in questions:
        age = question.at.get("x0")
        if age not in people_of_age:
            at_age = points.copy(order="F")
            at_age[:, AGE] = points[:, AGE] if age is None else ndtr(age)
            people_of_age[age] = world.population.people(at_age)
        people, weights = people_of_age[age], 1
        if question.kind not in ("level", "contrast"):
            along_dose = along_dose or world.population.people_along_dose(points)
            people, weights = along_dose
        settings = [question.at] + [question.reference or {}] * (question.kind != "level")
        doses = [_doses_under(at, people) for at in settings]
        means = link(world.true_means(people, doses, weights))
        answers.append(means[0] - means[1:].sum(0))
    return np.array(answers)


OF_PEOPLE = tuple(name for name in OUTCOMES if name not in ("area counts", "cbind"))
UNCATEGORIZED = tuple(name for name in OUTCOMES if name not in ("ordinal", "multinomial"))


class Design(NamedTuple):
    """How a study is sampled, what it asks, and what the seed may pick for it."""

    sample: Callable[[World, Generator, int], Sample] = simple_sample
    outcomes: tuple[str, ...] = tuple(OUTCOMES)
    doses: tuple[str, ...] = DOSES
    curves: tuple[str, ...] = tuple(CURVES)
    rows: tuple[int, int] = (700, 1_000_000)
    questions: Callable[[Population], list[Question]] = curve_questions
    variables: str = "t"
    clustered: bool = False
    dose_is_shared: bool = False
    has_sites: bool = False
    rare: bool = False


_IN_CLUSTERS = Design(cluster_sample, doses=COMMON_DOSES, rows=(1500, 1_000_000), clustered=True)
_OF_CASES = Design(doses=COMMON_DOSES, rows=(800, 30_000), rare=True)
_OF_TWO = Design(
    outcomes=UNCATEGORIZED,
    doses=UNHEAPED_DOSES,
    curves=tuple(SMOOTH_CURVES),
    rows=(1500, 1_000_000),
)
_SURVEY = _IN_CLUSTERS._replace(sample=survey_sample, outcomes=OF_PEOPLE)
DESIGNS = {
    "simple": Design(),
    "clusters": _IN_CLUSTERS,
    "cluster doses": _IN_CLUSTERS._replace(dose_is_shared=True, doses=UNHEAPED_DOSES),
    **{
        f"weights by {name}": Design(partial(weighted_sample, depends_on=name), OF_PEOPLE)
        for name in ("covariates", "dose", "outcome")
    },
    "case-control": _OF_CASES._replace(sample=case_control_sample, outcomes=("binary",)),
    "case-cohort": _OF_CASES._replace(
        sample=case_cohort_sample, outcomes=("time to event", "person-time")
    ),
    "survey": _SURVEY,
    "replicate weights": _SURVEY._replace(
        sample=partial(survey_sample, replicated=True), rows=(1500, 100_000)
    ),
    "imputations": Design(
        imputed_sample, ("continuous", "binary"), CONTINUOUS_DOSES, rows=(700, 100_000)
    ),
    "many sites": Design(doses=COMMON_DOSES, rows=(1500, 1_000_000), has_sites=True),
    "two doses": _OF_TWO._replace(questions=surface_questions, variables="t, b"),
    "modifier": _OF_TWO._replace(questions=modifier_questions, variables="t, x0"),
    "policies": Design(doses=CONTINUOUS_DOSES, questions=policy_questions),
}


class Study(NamedTuple):
    """A study is fitted by `jaxgps.fit(data, *formulas, **options)`.

    `truth` is laid out as in `true_answers`, and `truth_error` is its standard error of
    integration.
    """

    plan: Plan
    world: World
    data: Any
    formulas: tuple[str, str]
    options: dict[str, Any]
    questions: list[Question]
    truth: Array
    truth_error: Array


def plan_study(seed: int, most_rows: int = MOST_ROWS) -> Plan:
    """Seeds take the designs in turn. Of the plan, only the rows depend on `most_rows`."""
    rng, name = np.random.default_rng([seed, 0]), list(DESIGNS)[seed % len(DESIGNS)]
    design = DESIGNS[name]
    outcome, dose = choose(rng, design.outcomes), choose(rng, design.doses)
    curve = choose(rng, design.curves)
    fewest, most = design.rows
    fewest = 10_000 if dose == "few exposed" else fewest
    most = min(most, most_rows, 100_000 if outcome in ("area counts", "cbind") else most)
    rows = round(log_uniform(rng, min(fewest, most), most))
    return Plan(seed, name, outcome, dose, curve, rows, round(log_uniform(rng, 4, 30)))


def draw_study(seed: int, most_rows: int = MOST_ROWS) -> Study:
    return study_of(plan_study(seed, most_rows))


def study_of(plan: Plan, replicate: int = 0) -> Study:
    """The study of a plan. Another `replicate` is another sample from the same population."""
    design, rng = DESIGNS[plan.design], np.random.default_rng([plan.seed, 1])
    population = Population(plan, rng)
    outcome = OUTCOMES[plan.outcome](rng, design.rare)
    world, questions = World(population, outcome), design.questions(population)

    # The integrals take more points as the study's standard errors shrink.
    information = plan.rows * {"area counts": 20, "cbind": 6}.get(plan.outcome, 1)
    log2_points = int(np.clip(np.log2(information) - 1, 12, 17))
    answers = [
        true_answers(world, questions, population.sobol_points(rng, log2_points))
        for _ in range(SCRAMBLES)
    ]
    truth, truth_error = np.mean(answers, 0), np.std(answers, 0, ddof=1) / SCRAMBLES**0.5

    data, options = design.sample(
        world, np.random.default_rng([plan.seed, 2, replicate]), plan.rows
    )
    terms = [
        f"C(x{column})" if kind == "categorical" else f"x{column}"
        for column, kind in enumerate(population.kinds)
    ]
    step = "I(t > 0) + " if population.step_at_zero else ""
    formulas = (
        f"{outcome.left_side} ~ {step}s({design.variables}){outcome.offset_term}",
        ("t + b ~ " if design.variables == "t, b" else "t ~ ")
        + " + ".join(terms + ["C(site)"] * design.has_sites),
    )
    options |= {"family": outcome.family} if outcome.family else {}
    return Study(plan, world, data, formulas, options, questions, truth, truth_error)
