"""The figure, the two tables and the methods paragraph, against sums made by hand."""

import functools
import html
import io
import pickle
import re

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import REPLICATES, fit, imputed, quietly, with_causes, with_replicates

import jaxgps
from jaxgps._cli.main import main
from jaxgps._results.manuscript.references import REFERENCES
from jaxgps._results.manuscript.table import with_intervals
from jaxgps._results.manuscript.view import View

DATA = with_causes()
LABELS = {"t": "Dose, mg/day", "a": "Age, years", "y": "Weight", "died": "death", "time": "Years"}
HOSTILE = "=1+1 <b>&</b> 50% a_b | $x$ \\input{z} [1]"


@functools.cache
def cohort(n=4000):
    """The hazard is least at a dose of 0.5."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    data["t"] = 0.3 * data.a + rng.normal(size=n)
    time, end = rng.exponential(15 / np.exp(0.25 * (data.t - 0.5) ** 2)), rng.uniform(4, 12, n)
    return data.assign(time=np.minimum(time, end), died=time < end)


@functools.cache
def u_shaped():
    return fit(
        cohort(), "Surv(time, died) ~ s(t)", labels={k: LABELS[k] for k in LABELS.keys() - {"y"}}
    )


def numbers(cells):
    return np.array([re.findall(r"-?[\d.]+", each.replace(",", "")) for each in cells], float)


def text_of(path):
    page = re.sub(r"(?s)<head>.*</head>", "", path.read_text(encoding="utf-8"))
    return html.unescape(re.sub("<[^>]+>", " ", page))


def test_the_hazard_ratio_of_a_smooth_curve_is_that_of_its_cumulative_hazards():
    found = u_shaped().contrast([-1.5, 2], 0.5, scale="hazard_ratio", times=5)
    hazards = -np.log1p(-u_shaped().predict([-1.5, 2, 0.5], times=5).estimate.to_numpy())
    assert_allclose(found.estimate, hazards[:2] / hazards[2])
    truth = np.exp(0.25 * np.array([2, 1.5]) ** 2)
    assert ((found.lower < truth) & (truth < found.upper)).all()
    assert found.attrs["quantity"] == "Cumulative hazard ratio by time 5"
    with pytest.raises(jaxgps.InputError, match="and no measure"):
        u_shaped().contrast(1, 0, scale="hazard_ratio", times=5, measure="restricted_mean")


def test_under_coxs_model_it_is_the_hazard_ratio_at_any_time():
    cox = fit(DATA, "Surv(time, died) ~ t", method="weighted", check=False)
    assert_allclose(cox.contrast(4, 2, scale="hazard_ratio", times=3), cox.contrast(4, 2), 1e-7)
    causes = fit(DATA, "Surv(time, status) ~ t", censored=0, method="weighted", check=False)
    assert "Subdistribution" in causes.plot(scale="hazard_ratio", times=3).get_ylabel()


def test_the_standard_figure_against_the_nadir():
    found = u_shaped()
    ax, nadir = (
        found.plot(reference="minimum", scale="hazard_ratio", times=5),
        found.minimum(times=5),
    )
    doses, ratios = ax.lines[0].get_data()
    assert ratios.min() == pytest.approx(1) and doses[ratios.argmin()] == nadir.estimate.item()
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "Dose, mg/day")
    assert "taken as known" in ax.get_ylabel() and "Cumulative hazard ratio" in ax.get_ylabel()
    assert ax.texts[0].get_text() == "P for association < 0.001\nP for nonlinearity < 0.001"
    assert not found.plot(ax=ax, reference=0, scale="hazard_ratio", times=5).texts
    against = found.contrast(2, "minimum", times=5)
    assert_allclose(against, found.contrast(2, nadir.estimate.item(), times=5))
    assert_allclose(
        found.contrast(2, "maximum", times=5, measure="survival").estimate, -against.estimate
    )
    with pytest.raises(jaxgps.InputError, match="'minimum'"):
        found.plot(reference="nadir")


def test_each_group_has_its_own_nadir():
    data = DATA.assign(y=(DATA.t - 2.5 - DATA.c) ** 2 + DATA.a / 5)
    found = fit(data, "y ~ t + I(t**2)", "t ~ 1", method="naive", by="c")
    references = found.contrast(5, "minimum").index.get_level_values("reference")
    assert_allclose(references, [2.5, 3.5], atol=0.05)
    assert_allclose(
        found.table([5], reference="minimum")["Nadir, taken as known"].astype(float),
        references,
        1e-3,
    )


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_histogram_lies_beneath_even_the_lowest_risk(layout):
    rare = fit(
        DATA.assign(event=DATA.t + 2 * DATA.a > 7),
        "event ~ t",
        "t ~ 1",
        family="binomial",
        method="naive",
    )
    ax = rare.plot(ax=pyplot.subplots(layout=layout)[1])
    ax.figure.canvas.draw()
    assert ax.get_ylim()[0] >= 0 and ax.xaxis.label.get_window_extent().y0 >= 0
    assert ax.patches[0].get_window_extent().y1 < ax.bbox.y0


def test_colour_and_style_are_the_users():
    found = fit(DATA, exposure="t ~ a + b", by="c", check=False)
    lines = found.plot(color=["black", "red"], linestyle=":", linewidth=3).lines
    assert [(v.get_color(), v.get_linestyle(), v.get_lw()) for v in lines] == [
        ("black", ":", 3),
        ("red", ":", 3),
    ]
    assert [line.get_linestyle() for line in found.plot(color="black").lines] == ["-", "--"]
    with matplotlib.rc_context({"axes.prop_cycle": matplotlib.cycler(color=["teal", "gold"])}):
        assert [line.get_color() for line in found.plot().lines] == ["teal", "gold"]
    with pytest.raises(jaxgps.InputError, match="matplotlib colour"):
        found.plot(color="blurple")


def test_many_covariates_and_a_heap_at_zero_stay_readable():
    many = fit(DATA, exposure="t ~ a + b + C(site % 12)", method="weighted", check=False)
    assert not [v for v in many.plot("balance").lines if v.get_color() == "#009E73"]
    amounts = np.exp(DATA.t) * (DATA.a + DATA.y % 1 > 1)
    with quietly():
        ax = fit(DATA.assign(t=amounts), "y ~ I(t > 0) + t", method="naive").plot("overlap")
    assert np.nanmin(ax.lines[0].get_ydata()) > 0 and "above zero" in ax.get_ylabel()


def test_labels_reach_what_is_shown_and_are_saved(tmp_path):
    labels = dict(LABELS)
    found = fit(DATA, "y ~ t + I(t**2)", method="weighted", labels=labels, check=False)
    labels["t"] = "changed"
    for each in (found, jaxgps.load(found.save(tmp_path / "a")), pickle.loads(pickle.dumps(found))):
        ax = each.plot()
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("Dose, mg/day", "Mean Weight")
        assert "of Weight to Dose, mg/day" in each.summary()
        assert each.table().index.name == "Dose, mg/day"
        assert each.predict(3).index.name == each.params.index[1] == "t"
    assert "Age, years" in [each.get_text() for each in found.plot("balance").get_yticklabels()]
    assert found.plot("overlap").get_ylabel() == found.plot("weights").get_xlabel() == LABELS["t"]
    assert u_shaped().plot("survival", times=[3, 5]).get_xlabel() == "Years"


@pytest.mark.parametrize("name", ["d.dta", "d.sav", "d5.xpt", "d8.xpt"])
def test_a_files_own_labels(name, tmp_path):
    data, path = DATA[["y", "t", "a", "b", "c", "s"]], tmp_path / name
    write = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}.get(name[-3:])
    write = write or functools.partial(pyreadstat.write_xport, file_format_version=int(name[1]))
    write(data, str(path), column_labels=["Weight", "Dose", "Age", None, None, "Unused"])
    found = fit(path, "Y ~ t", method="naive", labels={"a": "Mine", "s": "Unused too"})
    assert "of Weight to Dose" in found.summary()
    assert found.baseline().index.get_level_values(1)[2:4].tolist() == [
        "Mine, mean (SD)",
        "b, mean (SD)",
    ]


@pytest.mark.parametrize(
    ("labels", "message"),
    [({"tt": "T"}, "Did you mean 't'"), (["T"], "a dict"), ({"t": 1}, "a dict")],
)
def test_mistaken_labels(labels, message):
    with pytest.raises(jaxgps.InputError, match=message):
        fit(DATA, labels=labels)


def test_the_table_of_doses():
    found, data, at = u_shaped(), cohort(), {"times": 5}
    table = found.table([-1, 0, 2], reference=0, scale="hazard_ratio", **at)
    bands = data.groupby(pd.cut(data.t, [-1.5, -0.5, 1, 3]), observed=True)
    assert_allclose(numbers(table["People"]).ravel(), bands.size())
    assert_allclose(
        numbers(table["Events"]).ravel(), bands.apply(lambda v: (v.died & (v.time <= 5)).sum())
    )
    ends = ["estimate", "lower", "upper"]
    risks = numbers(table["Risk of death by time 5 (95% CI)"])
    assert_allclose(risks, found.predict([-1, 0, 2], **at)[ends], atol=5e-4)
    for column, scale in zip(
        table.columns[-3:], ["difference", "ratio", "hazard_ratio"], strict=True
    ):
        expected = found.contrast([-1, 2], 0, scale=scale, **at)[ends]
        assert_allclose(numbers(table[column].iloc[[0, 2]]), expected, atol=5e-3)
        assert table[column].iloc[1] == f"{scale != 'difference':d} (reference)"


def test_its_columns_suit_the_outcome():
    cox = fit(DATA, "Surv(time, died) ~ t", method="weighted", check=False)
    assert_allclose(
        numbers(cox.table([4], reference=2).iloc[:, -1])[0, 0], cox.contrast(4, 2).estimate, 0, 5e-3
    )
    signed = fit(DATA.assign(y=DATA.y - 5), method="naive").table([2, 4], alpha=0.1, reference=3)
    assert signed.columns[2:].tolist() == ["Mean y (90% CI)", "Difference against 3 (90% CI)"]
    kinds = fit(DATA, "kind ~ t", family="multinomial", method="naive").table([2, 4], reference=3)
    assert_allclose(numbers(kinds.Events).reshape(3, 2).sum(0), numbers(kinds.People)[:2, 0])
    with pytest.raises(jaxgps.InputError, match="odds ratio needs"):
        fit(DATA, method="naive").table(scale="odds_ratio")


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e3))
def test_digits_follow_the_standard_error(value, se):
    row = {"estimate": value, "se": se, "lower": value - 2 * se, "upper": value + 2 * se}
    (text,) = with_intervals(pd.DataFrame([row]))
    assert_allclose(numbers([text])[0], [value, row["lower"], row["upper"]], 0, se / 5.9)
    unit = 10.0 ** -len(text.split()[0].partition(".")[2])
    assert unit == 1 or unit > se / 31


def test_the_first_table():
    data = DATA.assign(b=DATA.b.mask(DATA.index < 9), y=DATA.y.mask(DATA.index % 100 == 50))
    found = fit(
        data, exposure="t ~ cr(a, 3) + b + kind", method="weighted", sample_weights="s", check=False
    )
    table, used = found.baseline([3]), data.loc[found.weights.index]
    before, after, high = table.loc["Before adjustment"], table.loc["After adjustment"], used.t >= 3
    assert numbers(before.loc["People"][:3]).ravel().tolist() == [
        len(used),
        (~high).sum(),
        high.sum(),
    ]
    assert before.Missing[["a, mean (SD)", "b, mean (SD)", "y, n missing"]].tolist() == [*"095"]
    assert table.columns.tolist() == ["All", "<3", "≥3", "Missing"]
    for stage, w in ((before, used.s), (after, used.s * found.weights)):
        mean = np.average(used.a[high], weights=w[high])
        sd = np.average((used.a[high] - mean) ** 2, weights=w[high]) ** 0.5
        assert_allclose(numbers([stage.loc["a, mean (SD)"].iloc[2]])[0], [mean, sd], atol=0.008)
    by_bus = used.kind[high] == "bus"
    share = np.average(by_bus, weights=used.s[high])
    assert before.loc["kind: bus, n (weighted %)"].iloc[2] == f"{by_bus.sum()} ({share:.1%})"
    assert fit(data, method="naive").baseline().index.unique(0).tolist() == ["Before adjustment"]


def test_bands_that_hold_nobody_are_left_out():
    columns = u_shaped().baseline([-50, 0, 0.5, 50]).columns
    assert columns[1:-1].tolist() == ["-50 to <0", "0 to <0.5", "0.5 to <50"]


def test_one_nadir_is_in_the_footnote():
    table = u_shaped().table([-1, 2], reference="minimum", times=5)
    nadir = u_shaped().minimum(times=5).estimate.item()
    assert f"{nadir:.4g}, and taken as known" in table.attrs["note"]
    assert "Events after" in table.attrs["note"] and not table.filter(like="Nadir").size


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_a_table_is_written_with_its_footnote(engine, tmp_path):
    table = u_shaped().table([-1, 1.5], reference=0, times=5)
    table.attrs["note"] = HOSTILE
    table.to_excel(tmp_path / "t.xlsx", engine=engine, note=True)
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert (sheet["A5"].value, sheet["A5"].data_type) == (HOSTILE, "s")
    assert sheet.column_dimensions["E"].width >= len(table.columns[3])
    table.to_latex(tmp_path / "t.tex", note=True)
    latex = (tmp_path / "t.tex").read_text(encoding="utf-8")
    assert "\n-1 &" in latex and "\n1.5 &" in latex and r"50\% a\_b" in latex.split("tabular}")[-1]
    assert table.to_markdown(note=True).startswith(table.to_markdown() + "\n\n=1+1 \\<b")


def test_pandas_own_options_for_a_file_still_apply(tmp_path):
    table, path = jaxgps.Table({"µg": ["1"]}), tmp_path / "t"
    table.attrs["note"] = "In µg."
    path.write_text("Earlier text\n", encoding="utf-8")
    table.to_markdown(path, mode="a", note=True)
    assert path.read_text(encoding="utf-8") == "Earlier text\n" + table.to_markdown(note=True)
    table.to_latex(path, encoding="latin-1", note=True)
    assert path.read_bytes().count(b" \xb5g") == 2


def test_a_reports_figures_and_table_are_at_the_same_values(tmp_path, monkeypatch):
    found, at = fit(cohort(), "b ~ t * a", "t ~ a + c", method="weighted"), {"a": [-1, 0.5]}
    table = found.table([0, 1], reference=0, at=at)
    assert table.equals(found.table({"t": [0, 1]} | at, reference=0))
    near = cohort().t.between(0.5, 1.5) & cohort().a.between(-0.25, 1.25)
    assert table.iloc[-1, :3].tolist() == ["0.5 to <1.5", "-0.25 to <1.25", f"{near.sum():,}"]

    legends, save = [], Figure.savefig

    def noted(figure, *given, **options):
        legends.append([each.get_label() for each in figure.axes[0].lines[:2]])
        save(figure, *given, **options)

    monkeypatch.setattr(Figure, "savefig", noted)
    text = text_of(found.report(tmp_path / "r.html", doses=[0, 1], at=at, bands=[0.25]))
    assert legends[:2] == [["a = -1", "a = 0.5"]] * 2
    assert "≥0.25" in text and "Figure 2." in text and "Table 1b." in text
    many = {"a": np.linspace(-1, 1, 8)}
    assert View([0, 1], 0, None, None, None, 0.05, many).of(found._record).at.keys() == {"a"}
    with pytest.raises(jaxgps.InputError, match="several variables"):
        u_shaped().table(at=at)
    with pytest.raises(jaxgps.InputError, match="as a list"):
        found.table({"t": [0]}, at=at)


def hostile():
    data = DATA.assign(kind=DATA.kind.replace("car", HOSTILE))
    labels = {"t": HOSTILE, "a": HOSTILE, "y": HOSTILE}
    found = fit(data, exposure="t ~ a + kind", method="naive", labels=labels)
    assert len(found.baseline()) == 6  # the people, the dose, a and three kinds
    return found.table([2, 4], reference=3), found.baseline()


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_text_stays_text_in_excel(engine, tmp_path):
    for table in hostile():
        table.to_excel(tmp_path / "t.xlsx", engine=engine)
        cells = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row]
        assert any(str(cell.value).startswith(HOSTILE) for cell in cells)
        assert "f" not in {cell.data_type for cell in cells}


def test_text_stays_text_in_latex_markdown_html_and_csv():
    for table in hostile():
        latex = table.iloc[:3].to_latex()
        assert r"50\% a\_b \textbar{} \$x\$ \textbackslash{}input\{z\}" in latex
        assert not re.search(r"(?<!\\)[%_$]|\\input", latex)
        lines = table.to_markdown().splitlines()
        assert len({len(re.findall(r"(?<!\\)\|", line)) for line in lines}) == 1
        assert "<b>" not in "".join(lines) + table.to_html()
        assert (
            not pd.read_csv(io.StringIO(table.to_csv()), header=None)
            .map(str)
            .stack()
            .str.startswith("=")
            .any()
        )
        assert pickle.loads(pickle.dumps(table)).equals(table)


def test_the_report_reads_as_a_paper(tmp_path):
    view = {"reference": "minimum", "scale": "hazard_ratio", "times": 5}
    text = text_of(u_shaped().report(tmp_path / "a.html", **view))
    parts = [
        "What would the risk of death by time 5 (Years) have been had everyone had",
        *("none was left out", "Table 1", "Table 2", "P for nonlinearity", "The nadir of"),
        *("Balance", "Overlap", "Hidden confounding", "Methods", "References", "Python 3."),
    ]
    assert (places := [text.index(part) for part in parts]) == sorted(places)
    assert "do not allow for its having been estimated" in text
    assert not re.search(r"correction|GPS|linearized|\brows\b|s\(\)", text[places[-3] : places[-2]])


DESCRIBED = {
    "entropy balancing": {"method": "balanced"},
    "strata by the generalized": {"method": "stratified"},
    "James–Stein": {"method": "flexible"},
    "20 replicate weights": {
        "replicate_weights": REPLICATES,
        "replicate_scale": 0.1,
        "sample_weights": "s",
        "trim": 0.99,
    },
    "restricted cubic spline with 3": {"outcome": "y ~ cr(t, df=3)"},
    "bootstrap resamples": {"variance": "bootstrap", "replicates": 20, "progress": False},
    "Aalen and Johansen": {"outcome": "Surv(time, status) ~ t", "censored": 0},
    "Rubin's rules": {"data": imputed(2)},
    "in clusters (site)": {"cluster": "site"},
}


@pytest.mark.parametrize("words", DESCRIBED)
def test_the_methods_describe_this_fit_and_no_other(words, tmp_path):
    options = {"data": with_replicates(), "method": "weighted", "check": False} | DESCRIBED[words]
    with quietly():
        text = text_of(fit(**options).report(tmp_path / "a.html")).rpartition(" Methods \n")[2]
    paragraph, _, references = text.partition("References")
    assert [each for each in DESCRIBED if each in paragraph] == [words]
    cited = re.findall(r"(?:\(|; )([A-Z][^();]*? \d{4})\)", paragraph)
    assert {v for v in REFERENCES.values() if v in references} == {REFERENCES[v] for v in cited}


def test_from_the_command_line(tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "d.csv")
    model = [
        "fit",
        str(path),
        "--outcome",
        "y ~ t",
        "--exposure",
        "t ~ a + b + c",
        "--labels",
        "t=Dose = x",
    ]
    assert (
        main([*model, "--table", "--predict", "2", "4", "--reference", "3", "--format", "csv"]) == 0
    )
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="Dose = x")
    assert printed.iloc[:, -1].tolist() == fit(DATA).table([2, 4], reference=3).iloc[:, -1].tolist()
    assert main([*model, "--baseline", "--predict", "3", "--reference", "minimum"]) == 0
    assert "After adjustment" in capsys.readouterr().out
