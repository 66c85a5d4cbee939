"""What a result is about, and a sketch of its doses: all that tables and plots need of the rows."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxgps._data.covariates import variable_and_level
from jaxgps._data.joint_basis import Variable
from jaxgps._errors import InputError
from jaxgps._methods.analysis import Analysis
from jaxgps._numerics.weighted import quantile
from jaxgps._outcomes.outcome import Outcome

_BINS = 40  # of the histogram, across the central doses
_SPLINE = r"(^|:)(s|bs|cr|cc|cs|ns)\(.*\)\[\d+\](:|$)"  # a column of one
_MOST_REFITTED = 100_000  # rows, beyond which a refit would make printing a result slow


def in_a_list(items: Iterable[str]) -> str:
    """As in a sentence."""
    *first, last = list(items) or [""]
    if any(", " in each for each in (*first, last)):  # as in "Age, years"
        return "; ".join([*first, f"and {last}"]) if first else last
    return f"{', '.join(first)} and {last}" if first else last


class About(NamedTuple):
    outcome: Outcome
    exposure: str
    method: str
    variance: str
    curved: bool  # whether the outcome formula has more than a line
    unreadable: tuple[str, ...]  # the coefficients that mean nothing one by one
    quick_tests: bool  # whether a summary can afford them
    variables: tuple[Variable, ...] = ()  # of a curve in several
    modifier: str | None = None  # the one among them that is no exposure
    labels: tuple[tuple[str, str], ...] = ()  # each column that has one, and it
    time_label: str = "Time"
    inputs: tuple[str, ...] = ()  # fingerprints of the files read, which no output may replace

    def called(self, name: str) -> str:
        return dict(self.labels).get(name, name)

    def column(self, name: str) -> str:
        """One of the covariates' design: "C(region)[T.west]" becomes "Region = west"."""
        variable, level = variable_and_level(name)
        return self.called(variable) + f" = {level}" * (level is not None)

    def refuse_needless(self, at: object) -> None:
        if at is not None and not self.variables:
            raise InputError("at applies to a curve in several variables. Leave it out.")

    def group(self, by: str | None, label: object) -> str:
        return f"{self.called(by or '')} = {label}"

    @property
    def exposures(self) -> tuple[str, ...]:
        return tuple(v.name for v in self.variables if v.name != self.modifier) or (self.exposure,)

    @property
    def doses_in_words(self) -> str:
        named = in_a_list(map(self.called, self.exposures))
        return named + (f", by {self.called(self.modifier)}" if self.modifier else "")


def about(analysis: Analysis) -> About:
    study = analysis.study
    terms, learners = study.curve.labels, getattr(analysis.method.stored(), "learners", ())
    spline = np.array([bool(re.search(_SPLINE, each)) for each in terms])
    spline[0] = spline.any()
    return About(
        study.outcome.labelled(study.variable_labels),
        study.exposure,
        analysis.method.name,
        analysis.variance,
        len(terms) > 2,
        tuple(np.array(study.labels)[study.model.marks(spline)].tolist()),
        not study.basis.smooth or (study.n <= _MOST_REFITTED and not any(learners)),
        study.basis.variables,
        study.modifier,
        tuple(study.variable_labels.items()),
        study.outcome.time_label(study.variable_labels),
        study.inputs,
    )


class Sketch(NamedTuple):
    typical: np.ndarray  # a few doses
    median: float
    span: tuple[float, float]  # the central 98%, without any heap at zero
    zero_share: float | None  # if zero is shown apart
    counts: np.ndarray  # of a histogram, as shares of its tallest bar
    edges: np.ndarray  # of its bars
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


def rounded_quantiles(values: np.ndarray, levels: Sequence[float], c: np.ndarray) -> np.ndarray:
    return _rounded(quantile(values, levels, c, "nearest"), values.min(), values.max())


def sketch(analysis: Analysis) -> Sketch:
    study = analysis.study
    found = sketch_of(study.dose, analysis.population_weights, analysis.zero_apart)
    return found._replace(times=study.outcome.round_times(study))


def sketch_of(dose: np.ndarray, c: np.ndarray, apart: bool = False) -> Sketch:
    amounts = dose > 0 if apart else slice(None)
    some = rounded_quantiles(dose[amounts], [0.05, 0.25, 0.5, 0.75, 0.95], c[amounts])
    low, high = quantile(dose[amounts], [0.01, 0.99], c[amounts])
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
        (),
    )
