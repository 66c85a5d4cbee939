"""Bias, variability ratio and coverage of every method, family and density, under known truths."""

import sys
import warnings

import pandas as pd
from designs import method_designs, misspecified
from reporting import percent, write

import jaxgps
from jaxgps import simulation

METHODS = ["naive/sandwich", "stratified", "weighted", "balanced", "adjusted", "doubly_robust"]
SIZE = {"datasets": 2048, "reference_datasets": 0}


def tidy(table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """The last coefficient of each curve."""
    last = table.groupby(["scenario", "method"], sort=False).tail(1)
    figures = {
        "bias": [
            f"{bias:.4f} ± {error:.4f}" for bias, error in last[["bias", "bias_mcse"]].to_numpy()
        ],
        "RMSE": last["rmse"].map("{:.4f}".format),
        "ratio": last["variability_ratio"].map("{:.2f}".format),
        "coverage": last["coverage"].map(percent),
        "failed": last["failed"],
    }
    return last[labels].astype(str).assign(**figures).rename(columns={"name": "design", "r2": "R²"})


def leverage() -> None:
    """The designs on which a correction for leverage matters."""
    designs, tables = {design.name: design for design, _ in method_designs()}, []
    for name, methods, options in (
        ("gaussian, normal", ["weighted", "doubly_robust"], {"leverage_correction": True}),
        ("survey", ["stratified", "weighted", "balanced", "doubly_robust"], {}),
    ):
        table = simulation.run(designs[name], methods, **SIZE, **options)
        tables.append(tidy(table, ["name", "method"]))
    write("leverage", pd.concat(tables))


def main() -> None:
    warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
    leverage()
    if sys.argv[1:] == ["--leverage"]:
        return
    cells = [simulation.Scenario(n, r2) for n in (500, 1000, 2000) for r2 in (0.2, 0.4, 0.6, 0.8)]
    balanced = simulation.run(cells, ["balanced"], datasets=4096, reference_datasets=0)
    write("balanced", tidy(balanced, ["n", "r2"]))

    pairs = [(True, True), (True, False), (False, True), (False, False)]
    robust = simulation.run([misspecified(*pair) for pair in pairs], ["doubly_robust"], **SIZE)
    write("doubly-robust", tidy(robust, ["name"]))

    tables = []
    for design, options in method_designs()[:-1]:  # the survey is in `leverage`
        tables.append(tidy(simulation.run(design, METHODS, **SIZE, **options), ["name", "method"]))
        extras = {
            "gaussian, normal": [("weighted", "trim", 0.99)],
            "quadratic": [("balanced", "moments", 2)],
        }
        for method, option, value in extras.get(design.name, []):
            table = simulation.run(design, [method], **SIZE, **{option: value})
            table["method"] += f", {option}={value}"
            tables.append(tidy(table, ["name", "method"]))
    write("methods", pd.concat(tables))


if __name__ == "__main__":
    main()
