"""The manual's code gives what the manual shows, its notebooks run, and its site builds."""

import re
import subprocess
import sys

import pandas as pd
import pytest
import yaml
from manual import NHANES, NOTEBOOKS, PAGES, ROOT, run_notebook, run_page
from matplotlib import pyplot
from samples import confounded

import jaxgps

NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


def like_nhanes():
    """No Python package carries those data, so the manual's code runs on a likeness."""
    data = confounded(n=400)
    columns = {
        "BPSysAve": (120 + data.y).mask(data.index % 13 == 0),
        "BMI": (25 + data.t).mask(data.index % 17 == 1),
        "Age": 50 + 10 * data.a,
        "Poverty": data.b.mask(data.index % 11 == 2),
        "Gender": data.c.map({0: "female", 1: "male"}),
        "Race1": (data.index % 3).map("race {}".format),
        "Education": (data.site % 3).map("level {}".format).mask(data.index % 50 == 3),
        "SDMVSTRA": data.index % 10,
        "SDMVPSU": data.index // 200,
        "WTMEC2YR": data.s,
    }
    return pd.DataFrame(columns)


def words_and_numbers(text):
    return re.sub(NUMBER, "#", text).split(), [float(each) for each in re.findall(NUMBER, text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_pages(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    like_nhanes().to_csv(NHANES)
    for block, printed in run_page(page):
        assert pyplot.get_fignums() or not block["picture"]
        if block["output"] is not None and NHANES not in text:
            (words, numbers), shown = map(words_and_numbers, (printed, block["output"]))
            assert words == shown[0] and numbers == pytest.approx(shown[1], rel=0.02, abs=0.002)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists()
    assert not re.search(r"-->\n(<!-- end -->|```text\n```)", text), "it has not been filled in"


def test_the_site_builds_with_every_public_name_and_can_be_searched(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    index = (tmp_path / "search" / "search_index.json").read_text(encoding="utf-8")
    modules = {"core", "plots", "simulation"}
    names = [name for name in jaxgps.__all__ if name not in modules]
    names += [f"{each}.{name}" for each in modules for name in getattr(jaxgps, each).__all__]
    for kind in (jaxgps.Fit, jaxgps.MFit, jaxgps.PooledFit, jaxgps.GroupedFit):
        inherited = dir(jaxgps.Fit) if jaxgps.Fit in kind.__mro__[1:] else ()
        own = (name for name in dir(kind) if name[0] != "_" and name not in inherited)
        names += [f"{kind.__name__}.{name}" for name in own]
    assert [name for name in names if f'#jaxgps.{name}"' not in index] == []
    assert "positivity" in index


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_bytes())["version"] == jaxgps.__version__


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks(path):
    outputs = [output for cell in run_notebook(path).cells for output in cell.get("outputs", ())]
    pictures = sum("image/png" in output.get("data", ()) for output in outputs)
    assert outputs and pictures == path.read_text(encoding="utf-8").count('"image/png"')
