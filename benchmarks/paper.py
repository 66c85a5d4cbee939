"""The paper's whole simulation study, and its sweep over the number of strata.

Writes results/paper.csv and results/paper_strata.csv. If interrupted, it resumes.

Scenarios share their random draws. No method's weights or strata depend on the outcome, so on
shared draws every error and standard error is exactly proportional to σ_Y and free of β₁. Each
(n, R²) cell is therefore run once, and its six scenarios follow by rescaling.
"""

import shutil
import time

import pandas as pd
from reporting import RESULTS, SCRATCH, machine, percent, write

from jaxgps import simulation

SWEPT_STRATA = (2, 5, 10, 20, 50)
STRATIFIED = [
    f"stratified/{variance}"
    for variance in ("pooled_model", "pooled_linearized", "linearized", "bootstrap")
]
QUANTILES = {"p025": 0.025, "p25": 0.25, "p50": 0.5, "p75": 0.75, "p975": 0.975}
KEYS = ["scenario", "method", "variance", "term"]
CHUNKS = SCRATCH / "paper-chunks"


def study(name: str, scenarios: list[simulation.Scenario], **options: object) -> pd.DataFrame:
    """The criteria, with the quantiles that the notebook's boxplots need."""
    table, each = simulation.run(scenarios, folder=CHUNKS / name, return_estimates=True, **options)
    groups = each.assign(error=each["estimate"] - each["truth"]).groupby(KEYS)
    for column in ("error", "se"):
        for label, level in QUANTILES.items():
            table = table.join(groups[column].quantile(level).rename(f"{column}_{label}"), on=KEYS)
    fixed = ["scenario", "beta0", "alpha0", "alpha", "covariances", "noise", "truth"]
    return table.drop(columns=fixed)


def rescaled(cell: pd.DataFrame, scenario: simulation.Scenario) -> pd.DataFrame:
    """What `study` gives for the scenario, from the rows of another with its n and R²."""
    prefixes = ("bias", "rmse", "mean_se", "empirical_sd", "error_", "se_")
    factor = (scenario.sigma2_y / cell["sigma2_y"]) ** 0.5
    scaled = {name: cell[name] * factor for name in cell if name.startswith(prefixes)}
    return cell.assign(sigma2_y=scenario.sigma2_y, beta1=scenario.beta1, **scaled)


def _across_r2(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    formats = {
        "bias": "{:.4f}".format,
        "rmse": "{:.4f}".format,
        "variability_ratio": "{:.2f}".format,
        "coverage": lambda share: percent(share)[:-1],
    }
    groups = rows.sort_values("r2", kind="stable").groupby(by, sort=False)
    columns = {
        name.replace("_", " "): groups[name].agg(lambda values, f=form: " / ".join(map(f, values)))
        for name, form in formats.items()
    }
    return pd.DataFrame(columns).rename(columns={"coverage": "coverage, %"}).reset_index()


def main() -> None:
    resumed, start = CHUNKS.exists(), time.perf_counter()
    every = simulation.paper_scenarios()
    cells = study("main", [s for s in every if (s.sigma2_y, s.beta1) == (0.5, 1)], strata=10)
    table = pd.concat(rescaled(cells.query(f"n == {s.n} and r2 == {s.r2}"), s) for s in every)
    table.to_csv(RESULTS / "paper.csv", index=False, float_format="%.4g")
    scenarios = [simulation.Scenario(r2=r2) for r2 in (0.2, 0.4, 0.6, 0.8)]
    done = cells.query("n == 1000 and method == 'stratified'")  # with ten strata
    sweep = pd.concat(
        (
            done
            if count == 10
            else study(f"strata-{count}", scenarios, methods=STRATIFIED, strata=count)
        ).assign(strata=count)
        for count in SWEPT_STRATA
    )
    sweep.to_csv(RESULTS / "paper_strata.csv", index=False, float_format="%.4g")
    took = (
        "Resumed"
        if resumed
        else f"The whole run took {(time.perf_counter() - start) / 60:.0f} minutes"
    )
    failed = table[["failed", "failed_reference", "failed_replicates"]].to_numpy().sum()

    shown = table.query("n == 1000 and sigma2_y == 0.5 and beta1 == 1")
    write(
        "paper-slope",
        _across_r2(shown.query("term == 't'"), ["method", "variance"]),
        f"{took} on {machine()}. Failed fits and resamples in the 72 scenarios: {failed}.",
    )
    write("paper-intercept", _across_r2(shown.query("term == 'Intercept'"), ["method", "variance"]))
    write(
        "paper-strata",
        _across_r2(sweep.query("variance == 'bootstrap'"), ["term", "strata"]).sort_values(
            "term", kind="stable"
        ),
    )
    shutil.rmtree(CHUNKS)


if __name__ == "__main__":
    main()
