import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import EXPOSURE, OUTCOME, fit, surveyed

from jaxgps._cli.main import main


@pytest.fixture
def run(data, tmp_path, capsys):
    data.assign(**{"=cmd": data.t}).to_csv(tmp_path / "data.csv", index=False)

    def call(command, *flags):
        model = [str(tmp_path / "data.csv"), "--outcome", OUTCOME, "--exposure", EXPOSURE]
        status = main([command, *model * (command != "simulate"), *map(str, flags)])
        return status, *capsys.readouterr()

    return call


def test_fit_in_each_format(run, data, tmp_path):
    expected = fit(data, cluster="site")
    status, out, err = run(
        "fit", "--cluster", "site", "--format", "csv", "--plot", tmp_path / "a.png"
    )
    table = pd.read_csv(io.StringIO(out), index_col="term")
    assert (status, err, list(table)) == (0, "", ["estimate", "se", "lower", "upper"])
    assert_allclose(table, expected.to_frame()[list(table)], rtol=1e-10)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    found = json.loads(run("fit", "--cluster", "site", "--format", "json", "--predict", 2)[1])
    assert (found["format"], found["nobs"]) == (1, 500)
    assert found["results"][0]["se"] == pytest.approx(expected.predict(2).se.item())
    assert "Diagnostics" in run("fit", "--cluster", "site", "--diagnostics")[1]


def test_compare_and_simulate(run, data):
    table = pd.read_csv(
        io.StringIO(run("compare", "--methods", "naive", "weighted", "--format", "csv")[1])
    )
    assert_allclose(table.se[2:], fit(data, method="weighted").bse)
    flags = [
        "--n",
        60,
        "--r2",
        0.2,
        0.4,
        "--methods",
        "naive",
        "--datasets",
        9,
        "--reference-datasets",
        9,
    ]
    status, out, _ = run("simulate", *flags)
    assert status == 0 and len(out.splitlines()) == 5 and "coverage" in out


def test_warnings_go_to_standard_error_and_names_stay_text(run):
    flags = ["--outcome", "y ~ `=cmd`", "--exposure", "`=cmd` ~ a + I(2 * a)", "--method", "naive"]
    status, out, err = run("fit", *flags, "--format", "csv")
    assert status == 0 and "\n'=cmd," in out and err.startswith("jaxgps: warning: Dropped")


@pytest.mark.parametrize(
    "flags",
    [
        ["--exposure", "t ~ age"],
        ["--exposure", "t ~ ("],
        ["--trim", 0.9],
        ["--plot", "a.txt"],
        ["--sheet", "x"],
    ],
)
def test_a_mistake_gets_one_line(run, flags):
    status, out, err = run("fit", *flags)
    assert (status, out, err.count("\n")) == (1, "", 1) and err.startswith("jaxgps: error: ")


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxgps", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--outcome" in done.stdout and "jaxgps" in imported and not {"jax", "pandas"} & imported


def test_advice_is_given_as_flags(run, data, tmp_path):
    data.assign(b=data.b.mask(data.index < 9, 9999)).to_csv(tmp_path / "data.csv")
    status, _, err = run("fit", "--method", "naive")
    assert status == 1 and "--na b=9999" in err and "--allow codes" in err
    assert run("fit", "--method", "naive", "--allow", "codes", "split_rows")[::2] == (0, "")
    assert run("compare", "--methods", "naive", "--allow", "codes")[::2] == (0, "")
    _, out, err = run("fit", "--method", "naive", "--na", "b=9999")
    assert "491; 9 dropped" in out and not err


def test_stacked_rows_are_refused_until_a_flag_says_what_they_are(run, data, tmp_path):
    pd.concat([data.assign(imp=1), data.assign(imp=2)]).to_csv(tmp_path / "data.csv")
    status, _, err = run("fit", "--method=naive")
    assert status == 1 and "--imputations imp;" in err and "--no-imputations" in err
    assert '"nobs": 1000' in run("fit", "--method=naive", "--no-imputations", "--format=json")[1]


def test_a_misspelt_flag_suggests_the_nearest(run, capsys):
    with pytest.raises(SystemExit):
        run("fit", "--sample-weight=s")
    assert "Did you mean '--sample-weights'" in capsys.readouterr().err


def test_a_picture_that_cannot_be_made_costs_no_result(run, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (earlier := tmp_path / "earlier.png").write_text("earlier")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full)
    status, out, _ = run("fit", "--plot", earlier)
    assert status == 1 and "Dose-response" in out and earlier.read_text() == "earlier"
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setattr("jaxgps.fit", None, raising=False)  # the refusal comes before any fit
    status, _, err = run("fit", "--plot", tmp_path / "a.png")
    assert status == 1 and "pip install matplotlib" in err


def test_a_survey_with_dropout_and_imputations(tmp_path, capsys):
    frames = [surveyed().eval(f"b = b + {m} * (site < 9)") for m in range(2)]
    for m, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{m}.csv", index=False)
    options = {"design_strata": "stratum", "cluster": "psu", "subset": "site != 3", "dropout": "t"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    flags += ["--outcome", OUTCOME, "--exposure", EXPOSURE, "--method=weighted", "--format=csv"]
    assert main(["fit", *map(str, sorted(tmp_path.glob("*.csv"))), *flags]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table.lower, fit(frames, method="weighted", **options).conf_int().lower)


@pytest.mark.parametrize("form", ["csv", "json"])
def test_dropped_rows_are_counted_on_standard_error(run, data, tmp_path, capsys, form):
    data = data.assign(b=data.b.mask(data.index < 9), g=data.c.mask(data.index >= 496))
    data.to_csv(tmp_path / "data.csv")
    note, saved = "jaxgps: note: Rows: 491; 9 dropped for missing values\n", tmp_path / "a.jaxgps"
    for command in (["fit", "--method=naive", "--save", saved], ["compare", "--methods=naive"]):
        status, out, err = run(*command, "--format", form)
        assert (status, err) == (0, note) and "dropped" not in out
    assert main(["show", str(saved), "--format", form]) == 0 and capsys.readouterr().err == note
    assert "4 rows dropped" in run("fit", "--method=naive", "--by=g", "--format", form)[2]
    err = run("compare", "--methods=naive", "--by=g", "--format", form)[2]
    assert "487; 9 dropped for missing values; 4 dropped for lacking g" in err
