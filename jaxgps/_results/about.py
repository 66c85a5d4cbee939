"""What a result is about, and a sketch of its doses: all that tables and plots need of the rows."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxgps._methods.method import Analysis
from jaxgps._outcomes.survival.follow_up import round_times

_BINS = 40
_MOST_REFITTED = 100_000  # rows


class About(NamedTuple):
    outcome: str
    exposure: str
    method: str
    variance: str
    levels: tuple[Any, ...]  # the outcome's categories
    horizon: float | None  # only for a time to an event
    hazard_ratios: bool
    curved: bool
    unreadable: tuple[str, ...]  # the coefficients that mean nothing one by one
    quick_tests: bool = True  # whether a summary can afford them
    by: str | None = None

    @property
    def inner(self) -> str:
        """What the index calls a curve's category or time."""
        return "category" if self.levels else "time"


def about(analysis: Analysis) -> About:
    study = analysis.study
    terms, learners = study.curve.labels, analysis.method.plain_options().get("learners", ())
    spline = np.array([bool(re.match(r"(s|bs|cr|cc|cs|ns)\(.*\)\[\d+\]$", each)) for each in terms])
    spline[0] = spline.any()
    return About(
        study.outcome,
        study.exposure,
        analysis.method.name,
        analysis.variance,
        study.levels,
        study.horizon,
        study.family.couples_rows,
        len(terms) > 2,
        tuple(np.array(study.labels)[study.family.marks(spline)].tolist()),
        not study.basis.linear_term or (study.n <= _MOST_REFITTED and not any(learners)),
    )


class Sketch(NamedTuple):
    typical: np.ndarray  # a few doses
    median: float
    span: tuple[float, float]  # the central 98%, without any heap at zero
    zero_share: float | None  # if zero is shown apart
    counts: np.ndarray
    edges: np.ndarray
    times: tuple[float, ...]  # round ones that span the follow-up, if there is any

    def grid(self, count: int) -> np.ndarray:
        return np.r_[[0.0] * (self.zero_share is not None), np.linspace(*self.span, count)]


def _rounded(doses: np.ndarray, least: float, most: float) -> np.ndarray:
    """To a tenth of the gaps between them, if that keeps them among the observed ones."""
    gaps = np.diff(np.unique(doses))
    if not len(gaps):
        return doses
    rounded = np.round(doses, 1 - int(np.floor(np.log10(gaps.min())))) + 0.0
    return np.where((rounded >= least) & (rounded <= most), rounded, doses)


def sketch(analysis: Analysis) -> Sketch:
    study, apart = analysis.study, analysis.zero_apart
    dose, c = study.dose, study.c[: study.n]
    amounts = dose > 0 if apart else slice(None)
    some = np.quantile(dose[amounts], [0.05, 0.25, 0.5, 0.75, 0.95], method="nearest")
    some = _rounded(some, dose[amounts].min(), dose.max())
    low, high = np.quantile(dose[amounts], [0.01, 0.99])
    if low == high:
        low, high = dose.min(), dose.max()
    reach = (1.5 + 1e-9) * (high - low)  # a heap at either end of the span falls inside it
    edges = (low + high) / 2 + np.linspace(-reach, reach, 3 * _BINS + 1)
    if not (dose % 1).any() and high - low < 4 * _BINS:  # or bins would hold unequally many values
        width = np.ceil((high - low) / _BINS)
        edges = np.floor(low) - 0.5 + width * np.arange(-_BINS, 2 * _BINS + 2)
    counts = np.histogram(dose[amounts], edges, weights=c[amounts])[0]
    return Sketch(
        np.unique(np.r_[[0.0] * apart, some]),
        0.0 if apart else float(some[2]),
        (float(low), float(high)),
        float(c @ (dose == 0) / c.sum()) if apart else None,
        counts / counts.max(),
        edges,
        () if study.horizon is None else round_times(study.follow_up),
    )
