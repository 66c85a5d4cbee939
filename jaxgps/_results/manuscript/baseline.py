"""`Fit.baseline`: a paper's first table, of the covariates by band of dose."""

import itertools
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.arguments import finite_numbers
from jaxgps._data.covariates import variable_and_level
from jaxgps._data.study import Study
from jaxgps._diagnostics.balance import bands_of, stage_weights
from jaxgps._errors import InputError, one_of, whole_number
from jaxgps._io.inputs import FINGERPRINTS
from jaxgps._methods.analysis import Analysis
from jaxgps._results.about import About
from jaxgps._results.manuscript.table import Table, decimals, number
from jaxgps._results.result import Result
from jaxgps._results.saved import Group
from jaxgps._results.tables import outer_level

_MOST_BANDS = 20
_ERRORS_IN_AN_SD = 7  # so that a mean's last digit is at most about a twentieth of its SD
_STAGES = {"before": "Before adjustment", "after": "After adjustment"}


def _bands(analyses: list[Analysis], name: str, bands: Any) -> tuple[np.ndarray, list[str]]:
    """The highest dose of each, and their ranges in words. All subgroups share them."""
    dose = np.concatenate([each.study.values_of(name) for each in analyses])
    c = np.concatenate([each.study.c * each.study.people() / each.study.n for each in analyses])
    if isinstance(bands, Real):
        cuts: int | np.ndarray = whole_number("bands", bands, 2, _MOST_BANDS)
    elif (given := finite_numbers(bands)) is not None and 0 < len(given) < _MOST_BANDS:
        cuts = np.nextafter(np.unique(given), -np.inf)  # a band starts at its cut, as BMI's do
    else:
        raise InputError(f"bands must be a number, or under {_MOST_BANDS} doses at which to cut.")
    band, words = bands_of(dose, c, cuts, analyses[0].zero_apart)
    tops = pd.Series(dose).groupby(band).max().to_numpy()
    return tops, words if isinstance(cuts, int) else _between(
        np.unique(np.asarray(bands, float)), tops
    )


def _between(cuts: np.ndarray, tops: np.ndarray) -> list[str]:
    """The user's own bands that have these highest doses, in words."""
    inner = [f"{low:.12g} to <{high:.12g}" for low, high in itertools.pairwise(cuts)]
    words = [f"<{cuts[0]:.12g}", *inner, f"≥{cuts[-1]:.12g}"]
    return [words[j] for j in np.searchsorted(cuts, tops, "right")]


def _variables(study: Study, name: str) -> pd.DataFrame:
    """The dose, and then the covariates in the formula's order."""
    columns = dict(study.covariate_frame().items()) | study.untransformed
    by_variable = {variable_and_level(column): values for column, values in columns.items()}
    names = study.variables or [name for name, _ in by_variable]  # as in an early pickle
    listed = {key: by_variable[key] for v in names for key in by_variable if key[0] == v}
    doses = {
        (each, None): study.values_of(each) for each in dict.fromkeys([name, *study.exposures])
    }
    return pd.DataFrame({(k, level or ""): v for (k, level), v in (doses | listed).items()})


def _moments(
    analysis: Analysis, variables: pd.DataFrame, name: str, tops: np.ndarray
) -> dict[str, pd.DataFrame]:
    """By stage: for all rows and each band, each variable's count, mean and variance."""
    study = analysis.study
    band = np.searchsorted(tops, study.values_of(name)).clip(max=len(tops) - 1)
    values, known = np.nan_to_num(variables.to_numpy()), variables.notna().to_numpy()
    found = {}
    # The first stage describes the people, even where it is their person-time that is balanced.
    stages = stage_weights(analysis, band, analysis.population_weights) | {"before": study.c}
    for stage, weights in stages.items():
        each = {}
        for j in (-1, *range(len(tops))):
            rows = band == j if j >= 0 else slice(None)
            w, own, copies = weights[rows, None] * known[rows], values[rows], study.copies[rows]
            with np.errstate(all="ignore"):
                w, n = w / w.sum(0), copies @ known[rows]
                mean = (w * own).sum(0)
                variance = (w * (own - mean) ** 2).sum(0) * n / np.maximum(n - 1, 1)
            moments = {"people": copies.sum(), "total": copies @ own, "mean": mean}
            each[j] = pd.DataFrame(moments | {"variance": variance}, variables.columns)
        found[stage] = pd.concat(each, axis=1)
    return found


def _cells(row: pd.DataFrame, is_share: bool, counted: bool) -> Iterator[str]:
    """`row` has the moments of all rows, and then of each band."""
    places = decimals(np.sqrt(row["variance"].iloc[0]) / _ERRORS_IN_AN_SD)
    for _, total, mean, variance in row[["people", "total", "mean", "variance"]].to_numpy():
        if np.isnan(mean):
            yield ""
        elif is_share:
            yield f"{total:z,.0f} ({mean:z.1%})" if counted else f"{mean:z.1%}"
        else:
            yield f"{number(mean, places)} ({number(np.sqrt(variance), places)})"


def _of_group(part: Group, name: str, tops: np.ndarray, words: list[str]) -> pd.DataFrame:
    about, study = part.about, part.analyses[0].study
    variables = _variables(study, name)
    frames = itertools.chain([variables], (_variables(v.study, name) for v in part.analyses[1:]))
    each = [_moments(*pair, name, tops) for pair in zip(part.analyses, frames, strict=True)]
    is_share = (np.minimum(variables.abs(), (variables - 1).abs()).fillna(0) < 1e-8).all()
    missing, rows = {variable: 0 for variable, _ in variables} | study.missing, {}
    percent = "weighted %" if study.sampling.weighted else "%"
    for stage in each[0]:
        moments = pd.concat([one[stage] for one in each]).groupby(level=[0, 1], sort=False).mean()
        title, first = _STAGES[stage], stage == "before"
        if first:
            people = moments.xs("people", axis=1, level=1).iloc[0]
            rows[title, "People"] = [*(f"{count:,.0f}" for count in people), ""]
        for (variable, level), row in moments.iterrows():
            if not first and variable in study.exposures:
                continue
            share = bool(is_share[variable, level])
            label = about.called(variable) + f": {level}" * bool(level)
            label += ", mean (SD)" if not share else f", n ({percent})" if first else ", %"
            label += f" [{variable}]" * ((title, label) in rows)  # two columns have one label
            lacking = f"{missing.pop(variable):,}" if variable in missing else ""
            rows[title, label] = [*_cells(row.unstack(), share, first), lacking]
        for variable, count in missing.items() if first else ():  # such as the outcome
            rows[title, f"{about.called(variable)}, n missing"] = [
                *[""] * (1 + len(words)),
                f"{count:,}",
            ]
    table = pd.DataFrame(rows, ["All", *words, "Missing"]).T
    # Values that were imputed are not known to have been missing.
    return table.drop(columns="Missing") if len(each) > 1 and not study.missing else table


def _note(analysis: Analysis, about: About, imputations: int) -> str:
    study, (weights, _, strata) = analysis.study, analysis.adjustment
    sentences = {
        "Means and percentages use the sampling weights; counts do not.": study.sampling.weighted,
        "After adjustment, each band is weighted to balance the covariates.": weights is not None,
        "After adjustment, each band has the strata in their overall shares.": strata is not None,
        "After adjustment, people count by their person-time.": (
            analysis.of_person_time and (weights is not None or strata is not None)
        ),
        "The outcome model adjusts for what imbalance remains.": analysis.method.smooths,
        f"The weights balance the covariates only at each {about.called(about.modifier or '')}.": (
            about.modifier and weights is not None
        ),
        f"The figures are means over {imputations} imputations.": imputations > 1,
        "Missing counts the eligible people who lacked the value.": study.missing,
    }
    return " ".join(itertools.compress(sentences, sentences.values()))


def baseline(result: Result, bands: Any, exposure: str | None) -> Table:
    about = result.about
    name = one_of("exposure", exposure or about.exposure, about.exposures)
    analyses = [part.analyses for part in result.parts.values()]
    tops, words = _bands([each[0] for each in analyses], name, bands)
    parts = {group: _of_group(part, name, tops, words) for group, part in result.parts.items()}
    table = Table(outer_level(result.by and about.called(result.by), parts).fillna(""))
    table.index.names = [*table.index.names[:-2], "Stage", f"By {about.called(name)}"]
    table.attrs[FINGERPRINTS] = about.inputs
    table.attrs["note"] = _note(analyses[0][0], about, len(analyses[0]))
    return table
