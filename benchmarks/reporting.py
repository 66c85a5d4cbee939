"""Writing a benchmark's tables. `python benchmarks/reporting.py` copies them into the docs."""

import json
import os
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).resolve().parent
SCRATCH = HERE / "scratch"
RESULTS = HERE / "results"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine(*packages: str) -> str:
    facts = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    versions = [
        f"{name} {metadata.version(name)}" for name in ("jaxgps", "jax", "numpy", *packages)
    ]
    processor = model[1] if model else platform.processor()
    return f"{processor}, {CORES} cores; Python {platform.python_version()}, {', '.join(versions)}"


def probe(*arguments: Any) -> Any:
    """A measurement of probes.py, in a fresh process."""
    command = [sys.executable, HERE / "probes.py", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy(object)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def write(name: str, table: pd.DataFrame, note: str = "", shown: bool = True) -> None:
    text = f"{markdown(table)}\n\n{note}".strip() + "\n"
    SCRATCH.mkdir(exist_ok=True)
    (SCRATCH / f"{name}.md").write_text(text, encoding="utf-8")
    if shown:
        print(f"\n{name}\n{text}", flush=True)


def percent(share: float) -> str:
    return f"{100 * share:.1f}%"


def publish() -> None:
    """Replace what stands between <!-- table: NAME --> and <!-- end --> with the latest run."""

    def latest(found: re.Match[str]) -> str:
        path = SCRATCH / f"{found[1]}.md"
        if not path.exists():
            return found[0]
        return f"<!-- table: {found[1]} -->\n{path.read_text(encoding='utf-8')}<!-- end -->"

    for page in (HERE.parent / "docs").rglob("*.md"):
        text = page.read_text(encoding="utf-8")
        text = re.sub(r"<!-- table: (\S+) -->.*?<!-- end -->", latest, text, flags=re.DOTALL)
        page.write_text(text, encoding="utf-8")
    for picture in SCRATCH.glob("*.png"):
        (HERE.parent / "docs" / "images" / picture.name).write_bytes(picture.read_bytes())


if __name__ == "__main__":
    publish()
