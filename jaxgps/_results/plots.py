"""Plots of fits. Each draws on the matplotlib axes given, or on new ones, and returns them."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, JaxgpsError, one_of
from jaxgps._methods.method import Analysis
from jaxgps._methods.reference import Reference
from jaxgps._results import readings
from jaxgps._results.curve import Curve
from jaxgps._results.diagnostics import Diagnostics

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_BLUE, _ORANGE, _GREEN, _GREY = "#0072B2", "#D55E00", "#009E73", "#777777"
_MOST_COVARIATES = 40


class Fit(Protocol):
    """What is drawn of the result of `jaxgps.fit`."""

    @property
    def _shown(self) -> Analysis: ...

    @property
    def _curve(self) -> Curve: ...

    def diagnostics(self) -> Diagnostics: ...


class _MissingLibrary(JaxgpsError, ImportError):
    pass


def require_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise _MissingLibrary("Plots need matplotlib. Run: pip install matplotlib") from None
    return pyplot


def _axes(ax: Any, height: float = 4.0) -> Any:
    if ax is None:
        ax = require_pyplot().subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _plain(text: Any) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _shade_unsupported(shade: Callable[..., Any], support: tuple[float, float], span: Any) -> None:
    beyond = [ends for ends in ((span[0], support[0]), (support[1], span[1])) if ends[0] < ends[1]]
    for number, (low, high) in enumerate(beyond):
        ends = max(low, span[0]), min(high, span[1])
        label = None if number else "Outside the support"
        shade(*ends, facecolor="none", edgecolor="0.82", hatch="///", lw=0, zorder=0, label=label)


def _legend(ax: Any) -> None:
    columns = 2 if len(ax.get_legend_handles_labels()[0]) in (4, 6) else 3
    ax.legend(
        frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns
    )


def curve(
    fit: Fit, *, ax: Any = None, doses: Any = None, alpha: float = 0.05, simultaneous: bool = True
) -> Any:
    """The dose-response curve and its band, above the exposure's distribution.

    By default the doses span the central 98% of the exposure, and the band is simultaneous. Doses
    outside `fit.support` are hatched. A heap at zero is a point of its own.
    """
    study, fitted = fit._shown.study, fit._curve
    apart = fit._shown.zero_apart
    if doses is None:
        amounts = study.dose[study.dose > 0] if apart else study.dose
        low, high = np.quantile(amounts, [0.01, 0.99])
        if low == high:
            low, high = study.dose.min(), study.dose.max()
        doses = np.r_[[0.0] * apart, np.linspace(low, high, 100)]
    every = readings.predict(fitted, doses, alpha, simultaneous, "normal", marked=True).sort_index()
    apart = apart and every.index[0] == 0 < every.index[-1]
    found, first = every[every.index > 0] if apart else every, ax is None or not ax.lines
    ax = _axes(ax)
    band = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
    label = fit._shown.method.name.replace("_", " ").capitalize() + " estimate"
    (line,) = ax.plot(
        found.index, found["estimate"], color=_BLUE if first else _ORANGE, label=label
    )
    ax.fill_between(
        found.index,
        found["lower"],
        found["upper"],
        color=line.get_color(),
        alpha=0.2,
        lw=0,
        label=band,
    )
    if apart:
        zero, share = every.iloc[0], study.c[: study.n] @ (study.dose == 0) / study.n
        ax.vlines(0, zero["lower"], zero["upper"], color=line.get_color())
        label = f"No dose ({share:.0%} of rows)" if first else ""
        ax.plot(0, zero["estimate"], "o", color=line.get_color(), label=label)
    if first:
        span = (found.index[0], found.index[-1])
        counts, edges = np.histogram(study.dose, 40, span, weights=study.c[: study.n])
        ax.stairs(
            0.15 * counts / max(counts.max(), 1),
            edges,
            fill=True,
            color=_GREY,
            alpha=0.4,
            transform=ax.get_xaxis_transform(),
            label="Observed doses",
        )
        _shade_unsupported(ax.axvspan, fitted.support(), span)
    bottom = min(np.min(path.vertices[:, 1]) for c in ax.collections for path in c.get_paths())
    top = max(np.max(path.vertices[:, 1]) for c in ax.collections for path in c.get_paths())
    ax.set_ylim(bottom - 0.25 * (top - bottom), top + 0.05 * (top - bottom))
    ax.set(xlabel=_plain(study.exposure), ylabel=_plain(f"{fitted.family.measure} {study.outcome}"))
    _legend(ax)
    return ax


def balance(fit: Fit, *, ax: Any = None) -> Any:
    """Each covariate's correlation with the exposure, and its adjusted mean along the dose.

    The means are standard deviations from the overall mean, with the lowest doses at the bottom.
    """
    found = fit.diagnostics()
    table, by_dose = found.balance, found.balance_by_dose
    assert by_dose is not None
    if table.empty:
        raise InputError("The exposure formula has no covariates, so there is no balance to plot.")
    means = by_dose.loc[table.columns[-1]].to_numpy()
    gaps = (means[:, :-2] - means[:, -2:-1]) / means[:, -1:].clip(1e-300)
    worst = np.argsort(np.abs(np.column_stack([table, gaps])).max(1))[-_MOST_COVARIATES:]
    table, gaps = table.iloc[worst], gaps[worst]
    ax, places = _axes(ax, 1.9 + 0.34 * len(table)), np.arange(len(table))
    heights = places[:, None] + np.linspace(-0.33, 0.33, gaps.shape[1])
    apart = np.full((len(table), 1), np.nan)
    stage = "Adjusted" if "after" in table else "Unadjusted"
    ax.plot(
        np.hstack([gaps, apart]).ravel(),
        np.hstack([heights, apart]).ravel(),
        ".-",
        color=_GREEN,
        lw=0.9,
        ms=4,
        label=f"{stage} mean by dose (rising upwards)",
    )
    ax.axvspan(-0.1, 0.1, color=_GREY, alpha=0.12, lw=0, label="Within ±0.1")
    ax.axvline(0, color=_GREY, lw=0.8)
    ax.plot(
        table["before"],
        places,
        "o",
        color=_ORANGE,
        fillstyle="none",
        label="Correlation, unadjusted",
    )
    if "after" in table:
        label = "Correlation, " + (
            "weighted" if fit._shown.adjustment.strata is None else "within strata"
        )
        ax.plot(table["after"], places, "s", color=_BLUE, ms=5, label=label)
    if found.balance_by_part is not None:
        for part, marker in (("any dose", "1"), ("amount", "2")):
            values = found.balance_by_part.loc[part].iloc[:, -1].reindex(table.index)
            ax.plot(values, places, marker, color="black", ms=8, label=f"{stage}, with {part}")
    ax.set_yticks(places, map(_plain, table.index))
    measure = f"Correlation with {fit._shown.study.exposure}, or SDs from the overall mean"
    ax.set(xlabel=_plain(measure), ylim=(-0.7, len(table) - 0.3))
    _legend(ax)
    return ax


def weights(fit: Fit, *, ax: Any = None) -> Any:
    """Each row's weight against its exposure."""
    if (values := fit._shown.adjustment.weights) is None:
        raise InputError(
            f"method={fit._shown.method.name!r} has no weights. Plot 'curve' or 'balance' instead."
        )
    study, found, ax = fit._shown.study, fit.diagnostics(), _axes(ax)
    shown = pd.Series(values).where(values > 1e-300)
    ax.plot(study.dose, shown, ".", color=_BLUE, alpha=0.4, mew=0, rasterized=study.n > 5000)
    ax.axhline(1, color=_GREY, lw=0.8)
    ax.set(xlabel=_plain(study.exposure), ylabel="Weight", yscale="log")
    if shown.max() < 1000 * shown.min():
        ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    ax.set_title(
        f"Effective sample size {found.effective_sample_size:,.0f} of {study.n:,}; "
        f"tail shape {found.tail_shape:.2f}",
        fontsize="medium",
    )
    return ax


def overlap(fit: Fit, *, ax: Any = None) -> Any:
    """The exposure's range, quartiles and median in each stratum, or tenth, of its score."""
    analysis, study = fit._shown, fit._shown.study
    group, strata = "Stratum", analysis.adjustment.strata
    if strata is None:
        reference = Reference(study, analysis.family)
        if not study.covariates.names or not reference.learnable:
            raise InputError("An overlap plot needs covariates, and enough rows to model them.")
        score = reference.score()
        cuts = np.unique(np.quantile(score, np.arange(1, 10) / 10, method="lower"))
        group, strata = "Tenth" if len(cuts) == 9 else "Group", np.searchsorted(cuts, score)
    ax = _axes(ax)
    table = pd.Series(study.dose).groupby(strata + 1).describe()
    ax.vlines(table.index, table["min"], table["max"], color=_GREY, lw=0.8, label="Range")
    thick = min(6, 150 / len(table))
    ax.vlines(table.index, table["25%"], table["75%"], color=_BLUE, lw=thick, label="Middle half")
    ax.plot(table.index, table["50%"], "o", color="black", mfc="white", ms=thick, label="Median")
    _shade_unsupported(ax.axhspan, analysis.support, (study.dose.min(), study.dose.max()))
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=f"{group} of the propensity score", ylabel=_plain(study.exposure))
    _legend(ax)
    return ax


def forest(table: pd.DataFrame, term: str | None = None, *, ax: Any = None) -> Any:
    """One term of `compare`'s table, by default the first after the intercept."""
    if not {"method", "variance", "term", "estimate", "lower", "upper"} <= set(
        getattr(table, "columns", ())
    ):
        raise InputError("A forest plot needs the frame that jaxgps.compare returns.")
    terms = list(table["term"].unique())
    term = terms[min(1, len(terms) - 1)] if term is None else one_of("term", term, terms)
    rows = table[table["term"] == term]
    ax, places = _axes(ax, 1.1 + 0.32 * len(rows)), np.arange(len(rows))
    ax.axvline(0, color=_GREY, lw=0.8)
    ax.hlines(places, rows["lower"], rows["upper"], color=_BLUE)
    ax.plot(rows["estimate"], places, "s", color=_BLUE)
    ax.set_yticks(places, (rows["method"] + ", " + rows["variance"]).str.replace("_", " "))
    level = f" ({100 * (1 - table.attrs['alpha']):g}% interval)" if "alpha" in table.attrs else ""
    outcome = f" on {table.attrs['outcome']}" if "outcome" in table.attrs else ""
    ax.set(xlabel=_plain(f"Coefficient of {term}{outcome}{level}"), ylim=(len(rows) - 0.5, -0.5))
    return ax


def named(kind: str) -> Callable[..., Any]:
    kinds = {plot.__name__: plot for plot in (curve, balance, weights, overlap)}
    return kinds[one_of("kind", kind, kinds)]
