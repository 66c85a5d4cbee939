"""The forest plot of several methods."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, one_of
from jaxgps._results.drawing.style import BLUE, GREY, axes, plain, width

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(table: pd.DataFrame, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One term of `compare`'s table, by default the first after the intercept.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: The table is not `compare`'s, or lacks the term.

    Examples:
        >>> methods = ["naive", "balanced"]
        >>> model = "gain ~ change", "change ~ sex + age"
        >>> table = jaxgps.compare(nhefs, *model, methods=methods, check=False)
        >>> jaxgps.plots.forest(table).get_xlabel()
        'Coefficient of change on gain (95% interval)'
    """
    if not {"method", "variance", "term", "estimate", "lower", "upper"} <= set(
        getattr(table, "columns", ())
    ):
        raise InputError("A forest plot needs the frame that jaxgps.compare returns.")
    terms = list(table["term"].unique())
    slopes = [each for each in terms if not each.endswith("Intercept")] or terms
    term = slopes[0] if term is None else one_of("term", term, terms)
    rows = table[table["term"] == term]
    ax, places = axes(ax, 1.1 + 0.32 * len(rows)), np.arange(len(rows))
    ax.axvline(0, color=GREY, lw=0.8)
    ax.hlines(places, rows["lower"], rows["upper"], color=BLUE)
    ax.plot(rows["estimate"], places, "s", color=BLUE)
    labels = (rows["method"] + ", " + rows["variance"]).str.replace("_", " ")
    if (by := table.attrs.get("by")) in rows:
        labels += ": " + rows[by].map(plain)
    ax.set_yticks(places, labels)
    # The long labels leave the axes narrow.
    ax.locator_params(axis="x", nbins=5 if width(ax) > 4.5 else 3, steps=[1, 2, 5, 10])
    level = f" ({100 * (1 - table.attrs['alpha']):g}% interval)" if "alpha" in table.attrs else ""
    called, name = table.attrs.get("labels", {}), table.attrs.get("outcome")
    term, outcome = called.get(term, term), f" on {called.get(name, name)}" if name else ""
    ax.set(xlabel=plain(f"Coefficient of {term}{outcome}{level}"), ylim=(len(rows) - 0.5, -0.5))
    return ax
