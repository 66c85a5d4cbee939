"""Calibration of the stratified linearized variance, against known truths and the bootstrap."""

import argparse
import warnings

import pandas as pd
from causaldata import nhefs
from designs import awkward_designs
from reporting import percent, write

import jaxgps
from jaxgps import simulation

DATASETS = 4096
PARTS = ("paper", "awkward", "real", "large")
NHEFS = (
    "wt82_71 ~ smkintensity82_71",
    "smkintensity82_71 ~ sex + race + age + I(age**2) + C(education) + smokeintensity"
    " + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71"
    " + I(wt71**2)",
)
BIRTHS = ("dbwt ~ bmi", "bmi ~ mager + cig_0 + priorlive + wic + pay + sex")


def calibration(scenarios: list, labels: list[str], reference: int) -> pd.DataFrame:
    """Each cell gives the intercept's figure, then the slope's."""
    columns = {}
    for strata in ("auto", 10):
        table = simulation.run(
            scenarios,
            ["stratified"],
            datasets=DATASETS,
            reference_datasets=reference,
            strata=strata,
        )
        groups = table.assign(bias=table["bias"] / table["empirical_sd"]).groupby("scenario")
        ratios = groups["variability_ratio"].agg(lambda r: " / ".join(f"{v:.3f}" for v in r))
        columns[f"ratio, {strata}"] = ratios
        if strata == "auto":
            columns["coverage, auto"] = groups["coverage"].agg(
                lambda c: " / ".join(map(percent, c))
            )
        columns[f"slope bias in SDs, {strata}"] = groups["bias"].last().map("{:.2f}".format)
        columns["failed"] = columns.pop("failed", 0) + groups["failed"].last()
    names = groups[labels].first().rename(columns={"r2": "R²", "name": "design"}).astype(str)
    return names.join(pd.DataFrame(columns))


def large_sample() -> pd.DataFrame:
    """The estimate is the same whatever the variance, so its bias comes from the cheapest one."""
    scenario, rows = simulation.Scenario(100_000, 0.6), []
    for strata, datasets in (("auto", DATASETS), (10, 256)):
        many, few = (
            simulation.run(
                scenario, [label], datasets=count, reference_datasets=0, strata=strata
            ).iloc[1]
            for label, count in (("stratified/pooled_model", datasets), ("stratified", 16))
        )
        bias = f"{many.bias / few.mean_se:.2f} ± {many.bias_mcse / few.mean_se:.2f}"
        ratio = f"{few.mean_se / many.empirical_sd:.2f}"
        rows.append(
            {"strata": strata, "data sets": datasets, "slope bias in SEs": bias, "ratio": ratio}
        )
    return pd.DataFrame(rows)


def against_bootstrap(name: str, data: pd.DataFrame, formulas: tuple[str, str]) -> list[dict]:
    rows = []
    for strata in ("auto", 10):
        closed = jaxgps.fit(data, *formulas, strata=strata)
        resampled = jaxgps.fit(
            data, *formulas, strata=strata, variance="bootstrap", replicates=2000
        )
        ratios = " / ".join(f"{ratio:.3f}" for ratio in closed.bse / resampled.bse)
        used = f"{strata} ({closed.strata.max()})" if strata == "auto" else strata
        rows.append(
            {"data": name, "rows": closed.nobs, "strata": used, "closed form ÷ bootstrap": ratios}
        )
    return rows


def real_data(births: str | None) -> pd.DataFrame:
    rows = against_bootstrap("NHEFS", nhefs.load_pandas().data.query("smokeintensity <= 25"), NHEFS)
    if births:
        rows += against_bootstrap(
            "Singleton births", pd.read_csv(births).query("dplural == 1"), BIRTHS
        )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--births", help="a CSV of the CDC's 2014 births, as in R's natality2014")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)

    cells = [simulation.Scenario(n, r2) for n in (500, 1000, 2000) for r2 in (0.2, 0.4, 0.6, 0.8)]
    parts = {
        "paper": lambda: calibration(cells, ["n", "r2"], 10_000),
        "awkward": lambda: calibration(awkward_designs(), ["name", "n"], 0),
        "real": lambda: real_data(arguments.births),
        "large": large_sample,
    }
    for name in arguments.only:
        write(f"stratified-{name}", parts[name]())


if __name__ == "__main__":
    main()
