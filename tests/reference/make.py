"""Write the r_*.json files with R and its packages survey, mice, survival, MASS, nnet and jsonlite.

With --nhanes FILE, compare jaxgps with svyglm on a CSV of R's NHANES::NHANESraw adults instead.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgps

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
import samples  # noqa: E402
from samples import NHEFS_EXPOSURE, imputed, nhefs, surveyed  # noqa: E402

DOSE = "smkintensity82_71"
LINE, DEATH = f"wt82_71 ~ {DOSE}", f"death ~ {DOSE}"
SURVEY = {"cluster": ["education", "age"], "sample_weights": "ht"}


def case(method, variance, outcome, exposure=NHEFS_EXPOSURE, **options):
    return {
        "method": method,
        "variance": variance,
        "outcome": outcome,
        "exposure": exposure,
    } | options


CASES = {
    "naive": case("naive", "model", LINE),
    "naive binomial": case("naive", "model", DEATH, family="binomial"),
    "naive survey": case("naive", "sandwich", LINE, **SURVEY),
    "weighted": case("weighted", "sandwich", LINE),
    "weighted quadratic": case("weighted", "sandwich", f"{LINE} + I({DOSE}**2)"),
    "weighted binomial": case("weighted", "sandwich", DEATH, family="binomial"),
    "weighted poisson": case("weighted", "sandwich", DEATH, family="poisson"),
    "weighted trimmed": case("weighted", "sandwich", LINE, trim=0.97),
    "weighted survey": case("weighted", "sandwich", LINE, **SURVEY),
    "weighted survey binomial": case("weighted", "sandwich", DEATH, family="binomial", **SURVEY),
    "weighted lognormal": case(
        "weighted",
        "sandwich",
        "wt82_71 ~ wt71",
        "wt71 ~ age + race + C(active)",
        density="lognormal",
    ),
    "stratified": case("stratified", "pooled_model", LINE, strata=10),
    "stratified ties": case("stratified", "pooled_model", LINE, f"{DOSE} ~ age + sex", strata=7),
    "stratified binomial": case("stratified", "pooled_model", DEATH, strata=4, family="binomial"),
}


def from_r(data, cases):
    in_r = json.dumps(cases).replace("C(", "factor(").replace("**", "^")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/data.csv", index=False, float_format="%.17g")
        Path(folder, "cases.json").write_text(in_r)
        command = ["Rscript", HERE / "reference.R", f"{folder}/data.csv", f"{folder}/cases.json"]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def studies():
    with tempfile.TemporaryDirectory() as folder:
        files = f"{folder}/survey.csv", f"{folder}/imputed.csv"
        surveyed().to_csv(files[0], index=False, float_format="%.17g")
        pd.concat(dict(enumerate(imputed())), names=[".imp"]).to_csv(files[1], float_format="%.17g")
        return subprocess.check_output(["Rscript", HERE / "studies.R", *files], text=True)


def printed(script, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := f"{folder}/data.csv", index=False, float_format="%.17g")
        return subprocess.check_output(["Rscript", HERE / f"{script}.R", path], text=True) + "\n"


def check_nhanes(path):
    exposure = "BMI ~ Age + Gender + Race1 + Education + Poverty"
    design = {"cluster": ["SDMVSTRA", "SDMVPSU"], "sample_weights": "WTMEC2YR"}
    data = pd.read_csv(path).dropna(subset=["BMI", "BPSysAve", "Diabetes", "Education", "Poverty"])
    data = data.assign(Diabetes=(data["Diabetes"] == "Yes") * 1)
    cases = {
        f"{method} {family}": case(
            method, "sandwich", f"{y} ~ BMI", exposure, family=family, **design
        )
        for method in ("naive", "weighted")
        for y, family in (("BPSysAve", "gaussian"), ("Diabetes", "binomial"))
    }
    for name, expected in from_r(data.query("WTMEC2YR > 0"), cases).items():
        fit = jaxgps.fit(data, **cases[name])
        gap = max(np.abs(getattr(fit, key) / expected[key] - 1).max() for key in expected)
        print(f"{name}: {fit.nobs} rows, largest relative difference from svyglm {gap:.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nhanes")
    if path := parser.parse_args().nhanes:
        check_nhanes(path)
    else:
        found = from_r(nhefs(), CASES)
        lines = [f" {json.dumps(k)}: {json.dumps({'options': CASES[k]} | found[k])}" for k in CASES]
        (HERE / "r_results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        (HERE / "r_studies.json").write_text(studies() + "\n")
        for script, data in {
            "outcomes": samples.with_outcomes(),
            "causes": samples.with_causes(),
            "replicates": samples.with_replicates(),
        }.items():
            (HERE / f"r_{script}.json").write_text(printed(script, data))
