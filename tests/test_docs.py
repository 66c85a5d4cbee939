"""Every code block of the manual, and every notebook, runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient
from samples import confounded

import jaxgps

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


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


@pytest.mark.filterwarnings("ignore::jaxgps.JaxgpsWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", PATH)
    like_nhanes().to_csv("nhanes.csv")
    for language, code in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh" and "python3 -m venv" not in code:  # .ci/run runs those
            subprocess.run(["sh", "-ec", code], check=True)
    pyplot.close("all")
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists()
    assert not re.search(r"-->\n<!-- end -->", text), "a table has not been filled in"


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [
        *jaxgps.__all__,
        *jaxgps.core.__all__,
        *jaxgps.simulation.__all__,
        *jaxgps.plots.__all__,
    ]
    names += [name for name in dir(jaxgps.PooledFit) + dir(jaxgps.MFit) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", PATH)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": path.parent}}).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)
