"""Saved results, reports and the standard figure."""

import html.parser
import io
import json
import os
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from samples import confounded, fit, imputed, quietly, with_outcomes

import jaxgps
from jaxgps._cli.main import main
from jaxgps._numerics.chebyshev import Pieces, edges_for, nodes

DATA = with_outcomes()
DOSES = [1.5, 2, 3.14159, 4]


def case(name, outcome, **options):
    return pytest.param(outcome, options, id=name)


def assert_equal(read, fits, rtol=1e-7):
    pd.testing.assert_frame_equal(*map(read, fits), rtol=rtol, atol=1e-10)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        case("smooth", "y ~ s(t)"),
        case("strata", "event ~ t", family="binomial"),
        case("groups", "y ~ I(t > 2) + t", by="c", cluster="site", method="naive"),
        case("ordinal", "grade ~ t", family="ordinal", method="naive"),
        case("adjusted", "y ~ t", method="adjusted"),
        case(
            "bootstrap",
            "event ~ bs(t, df=4)",
            family="binomial",
            variance="bootstrap",
            replicates=50,
        ),
        case("cox in groups", "Surv(time, died) ~ t", by="c", cluster="site"),
        case("smooth risks", "Surv(time, died) ~ s(t)"),
        case("smooth categories", "kind ~ s(t)", family="multinomial", by="c", cluster="site"),
    ],
)
def test_a_loaded_result_reads_the_same(outcome, options, tmp_path):
    when = {"times": [1.23, 3]} if "Surv" in outcome else {}
    with quietly():
        original = fit(DATA, outcome, check=False, **options)
        fits = original, loaded = original, jaxgps.load(original.save(tmp_path / "a", **when))
        assert str(loaded) == str(original) and loaded.test("flat") == original.test("flat")
        assert_equal(lambda each: each.predict(DOSES, simultaneous=True, **when), fits, 1e-5)
        assert_equal(lambda each: each.contrast(DOSES, 3, **when), fits)
        assert_equal(lambda each: each.slope(2.5, **when), fits, 1e-5)
        assert_equal(lambda each: each.cov_params(), fits)
        if "by" in options:
            assert_equal(lambda each: each.between(0, 1, DOSES, **when), fits)
        if "replicates" in options:
            assert_equal(lambda each: each.predict(DOSES, interval="percentile"), fits)
        drawn = [each.plot().lines[0].get_ydata() for each in fits]
        np.testing.assert_allclose(*drawn, rtol=1e-7)
        assert str(pickle.loads(pickle.dumps(loaded))) == str(original)
    for needs_rows in (loaded.diagnostics, lambda: loaded.weights, lambda: loaded.plot("balance")):
        with pytest.raises(jaxgps.InputError, match="needs the rows"):
            needs_rows()
    if when:
        with pytest.raises(jaxgps.InputError, match=r"times=\[1.7\]"):
            loaded.predict(3, times=1.7)


def test_pooled_results_are_saved(tmp_path):
    original = fit(imputed(), "y ~ cr(t, df=2)", method="naive")
    fits = original, jaxgps.load(original.save(tmp_path / "a"))
    assert str(fits[1]) == str(original)
    assert_equal(lambda each: each.predict([2, 3]), fits)


def test_a_stored_file_of_format_1_opens():
    loaded = jaxgps.load(Path(__file__).parents[1] / "stored" / "fit-1.jaxgps")
    with quietly():
        fresh = fit(confounded(), "y ~ I(t > 2) + t", by="c", cluster="site", method="naive")
    assert_equal(lambda each: each.between(0, 1, [2, 3]), (loaded, fresh))


def test_a_file_holds_no_rows_and_runs_nothing(tmp_path, monkeypatch):
    data = confounded(n=2000).rename(index="patient {}".format)
    path = fit(data, "y ~ np.log(dose)", "dose ~ a", method="naive").save(tmp_path / "a")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert not any(b"patient" in each for each in parts.values())
    numbers = np.concatenate(
        [np.load(io.BytesIO(v)).ravel() for k, v in parts.items() if "npy" in k]
    )
    # The ends of the doses and of the support.
    assert data[["y", "a", "dose"]].isin(numbers).sum().sum() <= 4
    monkeypatch.setattr("formulaic.ModelSpec.get_model_matrix", None)
    monkeypatch.setattr("pickle.loads", None)
    assert jaxgps.load(path).predict(2)["se"].item() > 0


def test_damage_is_an_error_and_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    found = fit(confounded(), method="naive")
    whole = found.save(path := tmp_path / "a").read_bytes()
    for content in (b"", whole[:-40], whole[:200] + b"\0" * 8 + whole[208:], pickle.dumps(found)):
        (tmp_path / "b").write_bytes(content)
        with pytest.raises(jaxgps.InputError, match="damaged"):
            jaxgps.load(tmp_path / "b")
    for version, message in ((3, "newer jaxgps"), (2, "damaged"), (1, "damaged")):
        with zipfile.ZipFile(tmp_path / "b", "w") as archive:
            archive.writestr("jaxgps.json", json.dumps({"format": version}))
        with pytest.raises(jaxgps.InputError, match=message):
            jaxgps.load(tmp_path / "b")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jaxgps.InputError, match="No space"):
        found.save(path)
    assert path.read_bytes() == whole and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("cut", [0.0, 0.3, 5.0, 1 / 3])
def test_pieces_follow_jumps_corners_and_single_points(cut):
    def function(t):
        return np.column_stack([t > cut, t == 2, np.abs(t - 4.1) ** 3, np.sqrt(t), t >= 7.25])

    checks = np.array([0, cut, 1, 2, 7.25, 10])
    with np.errstate(all="ignore"):
        edges = edges_for(function, np.array([-10, 0, 10, 20.0]), checks)
        table = Pieces(edges, function(nodes(edges)))
    doses = np.r_[checks, checks + 1e-7, np.random.default_rng(0).uniform(0, 20, 500)]
    np.testing.assert_allclose(table(doses), function(doses), atol=1e-7)
    assert len(edges) < 80 and np.isnan(table(np.array([-1.0]))).any()


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_is_whole_and_keeps_users_text_as_text(data, tmp_path):
    name, label = "<script>y</script>", "<marquee>$a^$"
    data = data.assign(**{name: data.y.mask(data.index < 7)}, g=data.c.map({0: label, 1: "b"}))
    found = fit(data, f"`{name}` ~ t", "t ~ a + b + g", method="weighted", trim=0.99)
    page = Page(found.report(tmp_path / "a.html"))
    assert not page.tags & {"script", "marquee", "link"} and name in page.text
    assert len(page.sources) == 6 and all(
        each.startswith("data:image/png") for each in page.sources
    )
    for wanted in (
        "0.99 quantile",
        "493 rows",
        "Robustness value",
        "missing values",
        jaxgps.__version__,
    ):
        assert wanted in page.text
    assert "strata" not in page.text and not pyplot.get_fignums()


def test_a_report_keeps_to_the_support_and_says_what_is_left_unbalanced(data, tmp_path):
    data = data.assign(t=data.t + 2 * data.a)
    with quietly():
        found = fit(data, method="weighted", trim=0.9, check=False)
    text = Page(found.report(tmp_path / "a.html")).text
    assert found.support[1] < data.t.quantile(0.95) and "outside the support" not in text
    assert re.search("over 0.1 for .*a\\b.*Some confounding may remain", text)


def test_a_legend_fits_beside_long_names_and_takes_no_groups_colour(data):
    name = "a covariate whose name is a whole question"
    ax = fit(data.rename(columns={"a": name}), exposure=f"t ~ `{name}` + b + c").plot("balance")
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().width <= ax.bbox.width
    legend = fit(data, exposure="t ~ a + b", by="c", check=False).plot().get_legend()
    assert [np.ptp(key.get_facecolor()[:3]) for key in legend.get_patches()][:2] == [0, 0]


def test_the_standard_figure(data):
    found = fit(data, "event ~ t", family="binomial", check=False)
    ax = found.plot(reference=3, scale="ratio", doses=[2, 3, 4], label="Mine")
    expected = found.contrast([2, 3, 4], 3, scale="ratio")["estimate"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert ax.get_yscale() == "log" and ax.lines[0].get_label() == "Mine"

    ax = found.plot(ax=found.plot())
    assert (
        len({line.get_label() for line in ax.lines})
        == 2
        == sum(type(p).__name__ == "StepPatch" for p in ax.patches)
    )
    assert ax.get_ylim()[0] >= 0
    ax.figure.canvas.draw()
    inside, box = ax.get_window_extent(), ax.get_legend().get_window_extent()
    assert inside.contains(box.x0, box.y0) and inside.contains(box.x1, box.y1)
    with pytest.raises(jaxgps.InputError, match="Did you mean 'label'"):
        found.plot(lable="a")


def test_from_the_command_line(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "d.csv")
    model = ["fit", str(path), "--outcome", "y ~ t", "--exposure", "t ~ a + b", "--by", "c"]
    reading = ["--predict", "4", "--reference", "2", "--test", "parallel", "--format", "json"]
    assert main([*model, *reading, "--unmeasured", "4", "2", "--save", str(tmp_path / "a")]) == 0
    printed, found = (
        json.loads(capsys.readouterr().out),
        fit(data, exposure="t ~ a + b", by="c", check=False),
    )
    assert [row["estimate"] for row in printed["results"]] == pytest.approx(
        found.contrast(4, 2).estimate.tolist()
    )
    assert printed["tests"][0]["pvalue"] == pytest.approx(found.test("parallel").pvalue)
    assert len(printed["unmeasured"]) == 2
    assert main(["show", str(tmp_path / "a"), *reading, "--between", "1", "0"]) == 0
    gap = json.loads(capsys.readouterr().out)["results"][0]["se"]
    assert gap == pytest.approx(found.between(1, 0, 4, reference=2)["se"].item())
    assert main([*model, "--times", "3"]) == 1 and "--times needs" in capsys.readouterr().err


def test_a_report_is_of_the_time_and_the_scale_asked_for(tmp_path):
    found = fit(DATA, "Surv(time, died) ~ s(t)")
    page = found.report(tmp_path / "a", times=2.25, scale="odds_ratio", doses=[4], reference=3)
    text = re.sub("<[^>]+>", " ", page.read_text(encoding="utf-8"))
    assert set(re.findall(r"by time (\d+\.?\d*)", text)) == {"2.25"}
    odds = found.contrast(4, 3, scale="odds_ratio", times=2.25).estimate.item()
    assert "Odds ratio against" in text and f"{odds:.2f} (" in text
    assert f"P for nonlinearity = {found.test('linear', times=2.25).pvalue:.2f}" in text
