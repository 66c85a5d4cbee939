"""The facts and tables in a fit's summary."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing, noting
from jaxgps._inference.curve import Curve
from jaxgps._methods.method import Analysis
from jaxgps._methods.options import OPTIONS
from jaxgps._results import readings
from jaxgps._results.panel import When, joined

_LABELS = {"subset": "Subset", "offset": "Offset", "sample_weights": "Sampling weights"}


def tests_caption(fit: Any) -> str:
    return "Tests of its shape" + ", on the scale of the link" * (not fit._curve.family.linear)


def tests(fit: Any) -> pd.DataFrame:
    """Those that the fit allows."""
    about, found = fit._about, {}
    for hypothesis in ["flat", "linear"] * about.curved + ["parallel"] * (about.by is not None):
        try:
            test = fit.test(hypothesis)
        except InputError:
            continue
        cells = {"statistic": test.statistic, "df": test.df, "F": test.f_statistic}
        cells |= {"denominator df": test.df_denominator, "pvalue": test.pvalue}
        found[hypothesis] = {name: value for name, value in cells.items() if value is not None}
    return pd.DataFrame.from_dict(found, "index")


def _at_typical_doses(fit: Any, alpha: float, interval: str) -> dict[str, pd.DataFrame]:
    about = fit._about
    sketches = {group: part._sketch for group, part in fit._parts.items()}
    when = None if about.horizon is None else When((about.horizon,))
    found = {}
    if about.hazard_ratios:
        ratios = {
            (group, None): readings.contrast(
                curve,
                sketches[group].typical,
                sketches[group].median,
                "ratio",
                alpha,
                interval,
                marked=True,
            )
            for (group, _), curve in fit._curves().items()
        }
        found["Hazard ratios"] = joined(about, ratios)
    means = {
        key: readings.predict(curve, sketches[key[0]].typical, alpha, False, interval, marked=True)
        for key, curve in fit._curves(when).items()
    }
    return found | {"The curve" if when is None else "Risks": joined(about, means)}


def readable_terms(fit: Any, alpha: float, interval: str) -> pd.DataFrame:
    table = fit.to_frame(alpha, interval=interval)
    hidden = {name for part in fit._parts.values() for name in part._about.unreadable}
    table = table[~table.index.get_level_values(-1).isin(hidden)]
    return table.rename_axis([*table.index.names[:-1], None])


def tables(fit: Any, alpha: float, interval: str) -> dict[str, pd.DataFrame]:
    """A spline's coefficients mean nothing one by one, so a curve is shown at a few doses."""
    about, found = fit._about, {"": readable_terms(fit, alpha, interval)}
    with noting(silent=True):  # printing a result is no occasion for warnings
        if about.curved or about.horizon is not None:
            found |= _at_typical_doses(fit, alpha, interval)
        if about.quick_tests:
            found[tests_caption(fit)] = tests(fit)
    return {caption: table for caption, table in found.items() if len(table)}


def unsupported(fit: Any) -> list[str]:
    """A remark if the curve is shown at doses that `predict` would warn of."""
    about, doses = fit._about, set()
    for part in fit._parts.values() if about.curved or about.horizon is not None else ():
        (low, high), typical = part.support, part._sketch.typical
        doses |= set(typical[(typical < low) | (typical > high)].tolist())
    if not doses:
        return []
    return [
        f"Doses {listing(float(f'{dose:.6g}') for dose in sorted(doses))} lie outside the support, "
        "so the curve there rests on the model."
    ]


def facts(analysis: Analysis, curve: Curve) -> dict[str, str]:
    study, method, bootstrap = analysis.study, analysis.method, analysis.bootstrap
    given = study.described
    own = {name: OPTIONS[name] for name in method.option_names() if name in given}
    found = {
        "Outcome": f"{given['outcome']}  ({analysis.family.name})",
        "Exposure": given["exposure"],
    }
    if "density" in set(method.option_names()) - {option.replaces for option in own.values()}:
        found["Exposure"] += f"  ({analysis.problem.estimator.density.name})"
    found["Rows"] = f"{study.n:,}" + "".join(
        f"; {count:,} dropped for {reason}" for reason, count in study.dropped.items()
    )
    if "missing" in given:
        found["Missing"] = given["missing"]
    if (follow_up := study.follow_up) is not None:
        found["Events"] = (
            f"{follow_up.event.sum():,.0f}; follow-up to {follow_up.time.max():.4g}, median "
            f"{np.median(follow_up.time):.4g}"
        )
    if study.levels:
        counts = np.bincount(study.rows.full[: study.n][study.with_outcome])
        found["Categories"] = ", ".join(
            f"{k} ({v:,})" for k, v in zip(study.levels, counts, strict=True)
        )
    low, middle, high = np.quantile(study.dose, [0, 0.5, 1])
    found["Doses"] = f"{low:.4g} to {high:.4g}, median {middle:.4g}"
    if "population" in given:
        found["Describes"] = given["population"]
    if method.adjusts and study.covariates.names:
        found["Support"] = "{:.4g} to {:.4g}".format(*curve.support())
    for name, option in own.items():
        known = ", computed elsewhere and treated as known" if option.replaces else ""
        found[option.label] = given[name] + known
    for name, label in _LABELS.items():
        if name in given:
            found[label] = given[name]
    if study.outcomes < study.n:
        lacking = study.n - study.outcomes
        found["Dropout"] = (
            f"{lacking:,} of the rows lack an outcome; weighted by {given['dropout']}"
        )
    if "cluster" in given:
        found["Clusters"] = f"{study.sampling.units(study.n):,} ({given['cluster']})"
    if "design_strata" in given:
        alone = f"; single clusters: {given['single_cluster']}" if "single_cluster" in given else ""
        count = np.max(np.asarray(study.sampling.stratum)) + 1
        found["Design strata"] = f"{count:,} ({given['design_strata']}){alone}"
    variance = bootstrap.description if bootstrap else method.describe_variance(analysis.variance)
    if analysis.variance == "linearized" and any(option.replaces for option in own.values()):
        variance = "linearized (allows for the steps taken here, not for those taken elsewhere)"
    return found | method.facts(analysis) | {"Variance": variance}
