"""Plots of a fit's rows: their balance, weights and overlap."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxgps._data.margins import alone
from jaxgps._errors import InputError, one_of
from jaxgps._nuisance.working_models import WorkingModels
from jaxgps._numerics.weighted import quantile
from jaxgps._results.diagnostics import balance_of
from jaxgps._results.drawing.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    add_room_above,
    axes,
    legend,
    plain,
    plain_logarithms,
    shade_unsupported,
    width,
)
from jaxgps._results.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from jaxgps._results.fit import Fit

_MOST_COVARIATES = 40  # as many as a page holds
_MOST_TRACED = 8  # beyond which lines along the dose make a tangle
_LONG_TAIL = 20  # times the median, from which the largest amount asks for a log axis


def _legend_above(ax: Axes) -> None:
    """In room that is made for it at the top."""
    ax.figure.figure.draw_without_rendering()  # long labels narrow the axes only once laid out
    for columns in (2, 1):
        legend(ax, loc="upper center", ncols=columns, framealpha=0.9)
        if (box := cast("Artist", ax.get_legend()).get_window_extent()).width <= ax.bbox.width:
            break
    share = min(box.height / ax.bbox.height + 0.02, 0.5)
    add_room_above(ax, share / (1 - share))


def _of_exposure(fit: Fit, exposure: str | None) -> Fitted:
    """With the fit's own weights."""
    analyses, about = fit._record.analyses, fit._record.about
    name, whole = (
        one_of("exposure", exposure or about.exposure, about.exposures),
        cast(Fitted, fit._record),
    )
    if len(about.exposures) == 1:
        return whole
    return replace(whole, analyses=tuple(replace(v, study=alone(v.study, name)) for v in analyses))


def balance_height(covariates: int) -> float:
    """Of the figure, in inches."""
    return 1.9 + min(covariates, _MOST_COVARIATES) * (0.34 if covariates <= _MOST_TRACED else 0.2)


def _means_by_dose(ax: Axes, gaps: np.ndarray, stage: str) -> None:
    """`gaps` is covariates × bands of dose. Many covariates leave room for only their range."""
    places = np.arange(len(gaps))
    if len(gaps) > _MOST_TRACED:
        label = f"{stage} means by dose, lowest to highest"
        ax.hlines(places, gaps.min(1), gaps.max(1), color=GREEN, lw=3, alpha=0.5, label=label)
        return
    heights = places[:, None] + np.linspace(-0.33, 0.33, gaps.shape[1])
    apart = np.full((len(gaps), 1), np.nan)
    x, y = (np.hstack([each, apart]).ravel() for each in (gaps, heights))
    ax.plot(x, y, ".-", color=GREEN, lw=0.9, ms=4, label=f"{stage} mean by dose (rising upwards)")


def balance(fit: Fit, *, ax: Axes | None = None, exposure: str | None = None) -> Axes:
    """Each covariate's correlation with the exposure, and its adjusted mean along the dose.

    The means are standard deviations from the overall mean, with the lowest doses at the bottom;
    over eight covariates, only their range is drawn. Of several exposures it shows one `exposure`,
    by default the first.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: The fit has no covariates or no rows, or has subgroups.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> len(jaxgps.plots.balance(fit).get_yticks())
        3
    """
    result = _of_exposure(fit, exposure)
    analysis, found = result.analyses[0], balance_of(result)
    table, by_dose, by_part = found
    if table.empty:
        raise InputError("The exposure formula has no covariates, so there is no balance to plot.")
    means = by_dose.loc[table.columns[-1]].to_numpy()
    gaps = (means[:, :-2] - means[:, -2:-1]) / means[:, -1:].clip(1e-300)
    worst = np.argsort(np.abs(np.column_stack([table, gaps])).max(1))[-_MOST_COVARIATES:]
    table, gaps = table.iloc[worst], gaps[worst]
    ax, places, about = (
        axes(ax, balance_height(len(table))),
        np.arange(len(table)),
        fit._record.about,
    )
    _means_by_dose(ax, gaps, stage := "Adjusted" if "after" in table else "Unadjusted")
    ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.12, lw=0, label="Within ±0.1")
    ax.axvline(0, color=GREY, lw=0.8)
    ax.plot(
        table["before"],
        places,
        "o",
        color=ORANGE,
        fillstyle="none",
        label="Correlation, unadjusted",
    )
    if "after" in table:
        label = "Correlation, " + (
            "weighted" if analysis.adjustment.strata is None else "within strata"
        )
        ax.plot(table["after"], places, "s", color=BLUE, ms=5, label=label)
    if by_part is not None:
        for part, marker in (("any dose", "1"), ("amount", "2")):
            values = by_part.loc[part].iloc[:, -1].reindex(table.index)
            ax.plot(values, places, marker, color="black", ms=8, label=f"{stage}, with {part}")
    ax.set_yticks(places, [plain(about.column(name)) for name in table.index])
    measure = f"Correlation with {about.called(analysis.study.exposure)},"
    measure += " " if width(ax) > 4.5 and len(measure) < 30 else "\n"
    measure += "or SDs from the overall mean"
    ax.set(xlabel=plain(measure), ylim=(-0.7, len(table) - 0.3))
    _legend_above(ax)
    return ax


def weights(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Each row's weight against its exposure.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: The fit has no weights or no rows, or has subgroups.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> jaxgps.plots.weights(fit).get_yscale()
        'log'
    """
    analysis = fit._record.analyses[0]
    if (values := analysis.adjustment.weights) is None:
        raise InputError(
            f"method={analysis.method.name!r} has no weights. Plot 'curve' or 'balance' instead."
        )
    study, found, ax = analysis.study, fit.diagnostics(), axes(ax)
    shown = pd.Series(values).where(values > 1e-300)
    ax.plot(study.dose, shown, ".", color=BLUE, alpha=0.4, mew=0, rasterized=study.n > 5000)
    ax.axhline(1, color=GREY, lw=0.8)
    ax.set(xlabel=plain(fit._record.about.called(study.exposure)), ylabel="Weight", yscale="log")
    plain_logarithms(ax.yaxis, shown.min(), shown.max())
    ax.set_title(
        f"Effective sample size {found.effective_sample_size:,.0f} of {study.people():,}"
        + ", with the sampling weights" * study.sampling.weighted
        + ", by person-time" * analysis.of_person_time
        + f"\nPareto tail shape {found.tail_shape:.2f}",
        fontsize="medium",
    )
    return ax


def _quartiles(doses: pd.Series, counted: np.ndarray, groups: np.ndarray) -> pd.DataFrame:
    """Return the weighted quartiles and extremes of each group's doses, or NaN if it has none."""
    levels = {"min": 0, "25%": 0.25, "50%": 0.5, "75%": 0.75, "max": 1}
    table = pd.DataFrame(np.nan, np.unique(groups), list(levels))
    values = doses.to_numpy()
    for group in table.index:
        if (rows := (groups == group) & (counted > 0) & ~np.isnan(values)).any():
            table.loc[group] = quantile(values[rows], list(levels.values()), counted[rows])
    return table


def overlap(fit: Fit, *, ax: Axes | None = None, exposure: str | None = None) -> Axes:
    """The exposure's range, quartiles and median in each stratum, or tenth, of its score.

    With a heap at zero those are of the amounts, and each group's share of zeros is written above.
    Of several exposures it shows one `exposure`, by default the first. For a standardized rate, the
    tenths, quartiles and shares are those of the person-time.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: The fit has no covariates or too few rows, or has subgroups.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> jaxgps.plots.overlap(fit).get_xlabel()
        'Tenth of the propensity score'
    """
    analysis = _of_exposure(fit, exposure).analyses[0]
    study = alone(analysis.study_for_overlap)
    counted = analysis.population_weights if analysis.of_person_time else np.ones(study.n)
    group, strata = "Stratum", analysis.adjustment.strata
    if strata is None:
        models = WorkingModels(study)
        if not study.covariates.names or not models.learnable:
            raise InputError("An overlap plot needs covariates, and enough rows to model them.")
        score = models.score()
        cuts = np.unique(quantile(score, np.arange(1, 10) / 10, counted, "lower"))
        group, strata = "Tenth" if len(cuts) == 9 else "Group", np.searchsorted(cuts, score)
    ax = axes(ax)
    doses = pd.Series(study.dose)
    amounts = doses.where(doses > 0) if study.heap_at_zero else doses
    table = _quartiles(amounts, counted, strata + 1)
    ax.vlines(table.index, table["min"], table["max"], color=GREY, lw=0.8, label="Range")
    thick = min(6, 150 / len(table))
    ax.vlines(table.index, table["25%"], table["75%"], color=BLUE, lw=thick, label="Middle half")
    ax.plot(table.index, table["50%"], "o", color="black", mfc="white", ms=thick, label="Median")
    support = analysis.support[:2], analysis.support.gaps
    shade_unsupported(ax.axhspan, support, (amounts.min(), amounts.max()))
    ax.locator_params(axis="x", integer=True)
    name = fit._record.about.called(study.exposure) + ", where above zero" * study.heap_at_zero
    ax.set(xlabel=f"{group} of the propensity score", ylabel=plain(name))
    if amounts.min() > 0 and amounts.max() > _LONG_TAIL * amounts.median():
        ax.set_yscale("log")
        plain_logarithms(ax.yaxis, amounts.min(), amounts.max())
    if study.heap_at_zero:
        totals = pd.DataFrame({"zero": counted * (doses == 0), "all": counted})
        totals = totals.groupby(strata + 1).sum()
        zeros = (totals["zero"] / totals["all"]).iloc[:: 1 + len(table) // 16]
        above = ax.secondary_xaxis("top", xlabel="Share with a dose of zero")
        above.set_ticks(zeros.index, [f"{share:.0%}" for share in zeros], fontsize="small")
    _legend_above(ax)
    return ax
