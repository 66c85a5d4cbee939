"""Running the manual's code. As a script, it rewrites the outputs, pictures and notebooks.

After a Python block, a page may show what it prints, under <!-- output -->, and then its picture.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import nbformat
from matplotlib import pyplot
from nbclient import NotebookClient

import jaxgps
from jaxgps._cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
NHANES = "nhanes.csv"
BLOCK = re.compile(
    r"(?ms)^```(?P<language>\w*)\n(?P<code>.*?)^```\n"
    r"(?:\n<!-- output -->\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]+)\)\n)?"
)


def _show_warning(message, category, *_):
    if category is jaxgps.JaxgpsWarning:
        print(textwrap.fill(f"JaxgpsWarning: {message}", 88))


def _run_commands(code):
    """jaxgps's own run in this process, which spares an import of JAX for each."""
    for line in filter(None, code.replace("\\\n", "").splitlines()):
        if line.startswith("jaxgps "):
            assert main(shlex.split(line)[1:]) == 0
        elif not line.startswith("python3 -m venv"):  # .ci/run runs those
            subprocess.run(line, shell=True, check=True, env=os.environ | {"PATH": PATH})


def run_page(page):
    """Yields each block and what it printed, while its figure is the current one."""
    names = {"__name__": "__main__"}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        assert block["language"] in ("python", "sh", "text")
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("always", jaxgps.JaxgpsWarning)
            warnings.showwarning = _show_warning
            if block["language"] == "python":
                exec(compile(block["code"], page.name, "exec"), names)
            elif block["language"] == "sh":
                _run_commands(block["code"])
        yield block, re.sub(r" +\n", "\n", printed.getvalue())
        pyplot.close("all")


def run_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    folder = {"metadata": {"path": path.parent}}
    client = NotebookClient(notebook, timeout=300, record_timing=False, resources=folder)
    # Any other backend would leave the pictures out.
    return client.execute(
        env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    )


def _refresh(page):
    text, shown = page.read_text(encoding="utf-8"), []
    for block, printed in run_page(page):
        if block["output"] is not None:
            shown.append((block.span("output"), printed))
        if block["picture"]:
            pyplot.savefig(page.parent / block["picture"], dpi=110)
    for (start, end), printed in reversed(shown):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


def refresh():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=PAGES + NOTEBOOKS)
    parser.add_argument("--nhanes", help="the CSV that docs/recipes/survey.md describes")
    given = parser.parse_args()
    paths = [path.resolve() for path in given.paths]
    with tempfile.TemporaryDirectory() as folder:
        if given.nhanes:
            shutil.copy(given.nhanes, Path(folder) / NHANES)
        with contextlib.chdir(folder):
            for path in paths:
                if path.suffix == ".ipynb":
                    nbformat.write(run_notebook(path), path)
                elif given.nhanes or NHANES not in path.read_text(encoding="utf-8"):
                    _refresh(path)
                else:
                    print(f"{path.name} needs --nhanes, and was left as it is.")


if __name__ == "__main__":
    refresh()
