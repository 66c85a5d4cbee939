"""How `s()` adjusts for a category with many levels that strongly confound.

`python many_levels.py accuracy [DESIGN ...] [--studies N]` compares fits with the known truth.
`python many_levels.py threshold` fits 200 levels, and then the same with one row in a 201st.
`python many_levels.py speed` times large fits, each in a fresh process.
"""

import argparse
import itertools
import multiprocessing
import resource
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import reporting
from scipy.special import expit

import jaxgps
from jaxgps._data.many_levels import MOST_INDICATORS

QUANTILES = [0.1, 0.3, 0.5, 0.7, 0.9]  # of the doses, at which the curve is read
LARGE = 10_000  # rows, from which a design gets a quarter as many studies
FORMULAS = {
    "gaussian": ("y ~ s(t)", {}),
    "binary": ("y ~ s(t)", {"family": "binomial"}),
    "rate": ("y ~ s(t) + offset(log(years))", {"family": "poisson"}),
    "survival": ("Surv(time, event) ~ s(t)", {}),
}


class Design(NamedTuple):
    rows: int = 2000
    size: float = 5  # the mean number of rows in a level
    uneven: bool = False  # whether sizes vary widely, with many levels of one row
    skewed_levels: bool = False  # whether their effects on the dose are skewed
    dose: str = "normal"  # within a level; or "skewed", "lognormal", "spread" or "zeros"
    slopes: float = 0.0  # how far the dose's effect follows the level's usual dose
    curved: bool = False  # whether the dose follows a square and a product of covariates
    outcome: str = "gaussian"
    weights: bool = False
    cluster: str | None = None  # "hospital", or "doctor", which crosses the hospitals
    second: bool = False  # whether the doctors confound too


DESIGNS = {
    "2 rows a level": Design(size=2),
    "5 rows a level": Design(),
    "20 rows a level": Design(5000, 20),
    "200 rows a level": Design(42_000, 200),
    "Uneven, with singletons": Design(uneven=True),
    "Skewed level effects": Design(skewed_levels=True),
    "Skewed doses within pairs": Design(size=2, dose="skewed"),
    "The same, with many pairs": Design(40_000, 2, dose="skewed"),
    "Lognormal doses": Design(dose="lognormal"),
    "The doses' spread confounds": Design(dose="spread"),
    "A third unexposed": Design(dose="zeros"),
    "Curved covariates": Design(curved=True),
    "Slopes differ by level": Design(slopes=0.3),
    "Yes or no": Design(outcome="binary"),
    "Yes or no, in pairs": Design(size=2, outcome="binary"),
    "Rate": Design(outcome="rate"),
    "Time to an event": Design(outcome="survival"),
    "Sampling weights": Design(weights=True),
    "Clustered by level": Design(cluster="hospital"),
    "Clustered across levels": Design(cluster="doctor"),
    "Two categories": Design(3000, 10, second=True),
}


class Sample:
    """One study. Its truth is the mean over its own levels, had everyone received a dose."""

    def __init__(self, design: Design, seed: int) -> None:
        self.design, rng, n = design, np.random.default_rng(seed), design.rows
        count = round(n / design.size)
        hospital, doctor = np.arange(n) % count, rng.integers(300, size=n)
        if design.uneven:
            chances = rng.lognormal(0, 1.3, count)
            hospital[count:] = rng.choice(count, n - count, p=chances / chances.sum())
        usual = rng.exponential(size=count) - 1 if design.skewed_levels else rng.normal(size=count)
        self.usual, spread = usual[hospital], rng.normal(size=count)[hospital]
        self.of_level = self.usual + 0.2 * (self.usual**2 - 1).clip(max=5) + 0.7 * spread
        case_mix, of_doctor = 0.5 * rng.normal(size=count)[hospital], rng.normal(size=300)[doctor]
        x, z = case_mix + rng.normal(size=n), rng.normal(size=n)
        noise = rng.exponential(size=n) - 1 if design.dose == "skewed" else rng.normal(size=n)
        noise *= np.exp(0.3 * spread) if design.dose == "spread" else 1
        t = self.usual + 0.5 * x + 0.3 * z + noise + 0.7 * design.second * of_doctor
        t += design.curved * (0.5 * (z**2 - 1) + 0.4 * x * z)
        t = {"lognormal": np.exp(t / 2), "zeros": (t + 0.7).clip(0)}.get(design.dose, t)
        self.of_level += design.second * of_doctor
        self.frame = pd.DataFrame({"t": t, "x": x, "z": z, "hospital": hospital, "doctor": doctor})
        self.frame["w"] = rng.lognormal(0, 0.6, n) if design.weights else 1.0
        self.frame["years"] = rng.uniform(0.5, 3, n) if design.outcome == "rate" else 1.0
        self.of_row = self._of_covariates(x, z)
        self.of_others = self._of_covariates(
            case_mix + rng.normal(size=(10, n)), rng.normal(size=(10, n))
        )
        self._add_outcome(self._mean(t, self.of_row), of_doctor, rng)

    def _of_covariates(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return 0.5 * x + 0.3 * z**2

    def _mean(self, t: Any, of_covariates: np.ndarray) -> np.ndarray:
        effect = np.sin(t) + 0.1 * t**2 if self.design.dose != "lognormal" else 2 * np.log1p(t)
        index = effect + self.design.slopes * self.usual * t + self.of_level + of_covariates
        return {
            "gaussian": index,
            "binary": expit(0.7 * index - 0.5),
            "rate": np.exp(0.3 * index),
            "survival": -np.expm1(-np.exp(0.4 * index - 0.7)),  # the risk by time 1
        }[self.design.outcome]

    def _add_outcome(
        self, mean: np.ndarray, of_doctor: np.ndarray, rng: np.random.Generator
    ) -> None:
        frame, n = self.frame, len(mean)
        if self.design.outcome == "gaussian":
            frame["y"] = mean + rng.normal(size=n) + (self.design.cluster == "doctor") * of_doctor
        elif self.design.outcome == "binary":
            frame["y"] = rng.binomial(1, mean)
        elif self.design.outcome == "rate":
            frame["y"] = rng.poisson(mean * frame.years)
        else:
            hazard = -np.log1p(-mean.clip(max=1 - 1e-12))
            event, censoring = rng.exponential(1 / hazard), rng.uniform(0.3, 4, n)
            frame["time"], frame["event"] = np.minimum(event, censoring), event < censoring

    def curve(self, doses: np.ndarray) -> np.ndarray:
        means = [self._mean(t, self.of_others).mean(0) for t in doses]
        return np.average(means, 1, self.frame.years)

    def shift(self, delta: float) -> float:
        t = self.frame.t.to_numpy()
        change = self._mean(t + delta, self.of_row) - self._mean(t, self.of_row)
        return np.average(change, weights=self.frame.years)

    def fit(self) -> jaxgps.Fit:
        design = self.design
        outcome, options = FORMULAS[design.outcome]
        options = options | {"cluster": design.cluster}
        options |= {"sample_weights": "w"} if design.weights else {}
        exposure = "t ~ x + z + C(hospital)" + " + C(doctor)" * design.second
        with warnings.catch_warnings(action="ignore"):
            return jaxgps.fit(self.frame, outcome, exposure, **options)


def readings(sample: Sample, with_shift: bool = True) -> pd.DataFrame:
    """The curve at five doses, four contrasts with the median, and a shift, beside their truths."""
    fit, doses = sample.fit(), np.quantile(sample.frame.t, QUANTILES)
    options = {"times": 1} if sample.design.outcome == "survival" else {}
    truth, others = sample.curve(doses), [0, 1, 3, 4]
    with warnings.catch_warnings(action="ignore"):
        tables = [
            fit.predict(doses, **options).assign(truth=truth, kind="curve"),
            fit.contrast(doses[others], doses[2], **options).assign(
                truth=truth[others] - truth[2], kind="contrast"
            ),
        ]
        if with_shift:
            tables.append(fit.shift(0.5, **options).assign(truth=sample.shift(0.5), kind="shift"))
    table = pd.concat(tables, ignore_index=True).rename_axis("question").reset_index()
    covered = (table.lower <= table.truth) & (table.truth <= table.upper)
    return table.assign(error=table.estimate - table.truth, covered=covered)


def scores(table: pd.DataFrame) -> dict[str, str]:
    coverage, contrasts = table.groupby("kind").covered.mean(), table[table.kind == "contrast"]
    by_question = contrasts.groupby("question")
    bias = (by_question.error.mean() / by_question.se.mean()).abs().max()
    return {f"Coverage, {kind}": f"{coverage[kind]:.0%}" for kind in table.kind.unique()} | {
        "Worst bias, in SEs": f"{bias:.2f}",
        "RMSE": f"{np.mean(contrasts.error**2) ** 0.5:.3f}",
        "Mean SE": f"{contrasts.se.mean():.3f}",
    }


def accuracy(names: list[str], studies: int) -> None:
    lines = []
    for number, (name, design) in enumerate(DESIGNS.items()):
        if names and name not in names:
            continue
        count = studies if design.rows < LARGE else -(-studies // 4)
        seeds = range(1000 * number, 1000 * number + count)
        table = pd.concat([readings(Sample(design, seed)) for seed in seeds])
        lines.append({"Design": name, "Rows": f"{design.rows:,}", "Studies": count} | scores(table))
        print(*lines[-1].values(), flush=True)
    reporting.write("many-levels", pd.DataFrame(lines))


def threshold(studies: int) -> None:
    lines = []
    for outcome, size in itertools.product(("gaussian", "binary"), (3, 20)):
        under, over = [], []
        for seed in range(studies):
            sample = Sample(Design(MOST_INDICATORS * size, size, outcome=outcome), seed)
            under.append(readings(sample, with_shift=False))
            sample.frame.loc[0, "hospital"] = MOST_INDICATORS
            over.append(readings(sample, with_shift=False))
        before, after = pd.concat(under), pd.concat(over)
        change = (after.estimate - before.estimate) / before.se
        lines.append(
            {
                "Outcome": outcome,
                "Rows a level": size,
                "Mean change, in SEs": f"{change.mean():.2f}",
                "Its root mean square": f"{np.mean(change**2) ** 0.5:.2f}",
                "Ratio of SEs": f"{after.se.mean() / before.se.mean():.2f}",
                "Coverage at 200": f"{before.covered.mean():.0%}",
                "At 201": f"{after.covered.mean():.0%}",
            }
        )
    reporting.write("many-levels-threshold", pd.DataFrame(lines), f"{studies} studies of each.")


def _timed(design: Design) -> tuple[float, float]:
    """The seconds that a fit takes, and the gigabytes that its process has needed."""
    sample, start = Sample(design, 0), time.perf_counter()
    sample.fit()
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def speed() -> None:
    lines = []
    for rows in (100_000, 300_000, 1_000_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory = pool.apply(_timed, (Design(rows, rows / 50_000),))
        lines.append({"Rows": f"{rows:,}", "Seconds": f"{seconds:.1f}", "Peak GB": f"{memory:.1f}"})
    reporting.write("many-levels-speed", pd.DataFrame(lines), reporting.machine())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["accuracy", "threshold", "speed"])
    parser.add_argument("designs", nargs="*", help="the names of some designs; by default, all")
    parser.add_argument("--studies", type=int, default=48)
    arguments = parser.parse_args()
    if arguments.table == "accuracy":
        accuracy(arguments.designs, arguments.studies)
    elif arguments.table == "threshold":
        threshold(arguments.studies)
    else:
        speed()
