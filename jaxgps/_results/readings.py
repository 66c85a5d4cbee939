"""What is read off a result's curves: predictions, contrasts, slopes and extremes.

Each poses a `Question`, and none knows the method, the outcome or the design. `marked` says that
the caller shows the support itself, so that doses beyond it need no warning.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._data.arguments import finite_numbers
from jaxgps._diagnostics.empty_doses import gaps_in_words, in_gaps
from jaxgps._errors import InputError, ends_in_words, number_between, one_of, warn
from jaxgps._inference.curve import DOSES_AT_ONCE, DoseTerms, Question, on_link
from jaxgps._inference.estimate import GROUP, CurveEstimate, stack
from jaxgps._inference.intervals import simulated_minima
from jaxgps._inference.linking import difference
from jaxgps._numerics.links import CLOGLOG, IDENTITY, LOG, LOGIT, Link
from jaxgps._numerics.points import with_values
from jaxgps._outcomes.outcome import Targets
from jaxgps._results import joint_readings
from jaxgps._results.about import Sketch
from jaxgps._results.curves import Curves, GroupCurves, pooled_means
from jaxgps._results.tables import some_doses, tabulate

# A contrast is a difference on the scale of a link.
SCALES = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT, "hazard_ratio": CLOGLOG}
# Of a central difference, in standard deviations of the dose: its error is about the square of
# this.
_STEP = 1e-4
_CORNER = 0.02  # a second difference, as a share of the first, that no smooth function has over it


def checked_doses(group: GroupCurves, doses: Any, marked: bool = False) -> np.ndarray:
    """`marked` says that the caller shows the support itself."""
    terms = group.terms
    name = terms.basis.exposure
    if isinstance(doses, pd.DataFrame | dict) and name in doses:
        doses = doses[name]
    if (values := finite_numbers(doses)) is None:
        raise InputError(
            f"Doses must be numbers, in the units of {name!r}: one or more finite values, in a "
            "flat list."
        )
    low, high = terms.observed.low, terms.observed.high
    if len(outside := values[(values < low) | (values > high)]):
        warn(
            f"Doses {some_doses(outside)} lie outside the observed range of {name!r}, "
            f"{low:g} to {high:g}. The curve is extrapolated there."
        )
    inside = values[(values >= low) & (values <= high)]
    (low, high), gaps = ((low, high), ()) if marked else group.support()
    if len(lonely := inside[in_gaps(inside, gaps)]):
        warn(
            f"Doses {some_doses(lonely)} lie outside the support of {name!r}, in a gap: no row "
            f"with an outcome has a dose from {gaps_in_words(gaps)}, so the curve there is a "
            "guess. Keep to doses outside fit.gaps."
        )
    if len(outside := inside[(inside < low) | (inside > high)]):
        warn(
            f"Doses {some_doses(outside)} lie outside the support of {name!r}, "
            f"{low:.4g} to {high:.4g}: hardly anyone had them, or part of the population could "
            "hardly have had them, so the curve there rests on the model. Keep within fit.support, "
            "or refit with common_support=(low, high) for those who could. fit.shift(), with "
            "method='flexible', needs far less overlap."
        )
    return values


def _at_doses(group: GroupCurves, doses: Any, link: Link | None, marked: bool = False) -> Question:
    if (region := group.region()) is not None:
        return joint_readings.at_points(region, doses, link, marked)
    doses = checked_doses(group, doses, marked)
    return Question(
        pd.Index(doses, name=group.terms.basis.exposure), doses[:, None], np.ones(1), link
    )


def link_of(group: GroupCurves, scale: str) -> Link:
    link = SCALES[one_of("scale", scale, SCALES)]
    if link is LOGIT and not all(curves[0].link.is_probability for curves in group.each.values()):
        raise InputError(
            "An odds ratio needs family='binomial'. Use scale='ratio' or 'difference'."
        )
    return link


def contrast_name(targets: Targets, scale: str) -> str:
    if targets.relative:
        return targets.quantity
    return targets.hazard_ratio if scale == "hazard_ratio" else scale.replace("_", " ").capitalize()


def pairs(group: GroupCurves, a: Any, b: Any, scale: str, marked: bool = False) -> Question:
    """The question of `contrast`."""
    if (region := group.region()) is not None:
        return joint_readings.pairs(region, a, b, link_of(group, scale), marked)
    link, a, b = link_of(group, scale), checked_doses(group, a, marked), checked_doses(group, b)
    if len(a) != len(b) and 1 not in (len(a), len(b)):
        raise InputError(f"Give as many doses as references, or one; got {len(a)} and {len(b)}.")
    doses = np.column_stack(np.broadcast_arrays(a, b))
    index = pd.MultiIndex.from_arrays(doses.T, names=["dose", "reference"])
    return Question(index, doses, np.array([1.0, -1.0]), link)


def predict(
    curves: Curves,
    doses: Any,
    alpha: float,
    interval: str = "normal",
    simultaneous: bool = False,
    marked: bool = False,
) -> pd.DataFrame:
    return curves.table(
        lambda group: _at_doses(group, doses, None, marked), alpha, interval, simultaneous
    )


def contrast(
    curves: Curves,
    doses: tuple[Any, Any],
    scale: str,
    alpha: float,
    interval: str = "normal",
    simultaneous: bool = False,
    marked: bool = False,
) -> pd.DataFrame:
    return curves.table(
        lambda group: pairs(group, *doses, scale, marked), alpha, interval, simultaneous
    )


def between(
    own: Curves, by_unit: Curves | None, doses: Any, reference: Any, scale: str, alpha: float
) -> pd.DataFrame:
    """The first of two groups against the second. `by_unit` is rooted in their shared units."""

    def ask(group: GroupCurves) -> Question:
        if reference is None:
            return _at_doses(group, doses, link_of(group, scale))
        return pairs(group, doses, reference, scale)

    questions = own.questions(ask)
    shared = None if by_unit is None else by_unit.estimate(questions, roots=True)
    return tabulate(stack(GROUP, None, {None: difference(own.estimate(questions), shared)}), alpha)


def _moved(doses: np.ndarray, name: str, step: np.ndarray) -> np.ndarray:
    return with_values(doses, {name: doses[name] + step}) if doses.dtype.names else doses + step


def _smooth_over(terms: DoseTerms, doses: np.ndarray, name: str, step: np.ndarray) -> np.ndarray:
    """Whether the basis rises alike on both sides of each dose, with no jump or corner."""
    with np.errstate(all="ignore"):
        below, at, above = (
            terms.whitening.apply(terms.basis.at(_moved(doses, name, side * step)))
            for side in (-1, 0, 1)
        )
        gap, rise = (np.linalg.norm(v, axis=1) for v in (above - 2 * at + below, above - below))
        return gap <= _CORNER * (rise + step / terms.observed.sd)


def _steps(group: GroupCurves, points: np.ndarray, name: str) -> np.ndarray:
    """The basis is the user's NumPy code, so its derivative is a central difference."""
    terms, doses = group.terms, points
    if (region := group.region()) is not None:
        terms, doses = replace(terms, observed=region.extents[name].observed), points[name]
    step, least = (
        np.full(len(doses), _STEP * terms.observed.sd),
        group.first.resolution * terms.observed.sd,
    )
    if terms.observed.low > 0:  # a logarithm curves most towards zero
        step = np.where(doses > 0, np.minimum(step, doses / 100), step)
    if step.min() < least:
        raise InputError("That dose is too near zero for a numerical slope. Use a larger one.")
    for _ in range(3):
        if (smooth := _smooth_over(terms, points, name, step)).all():
            return step
        step = np.where(smooth, step, np.maximum(step / 100, least))
    raise InputError(
        f"The curve has no slope at {some_doses(doses[~smooth])}: it jumps, turns a corner or is "
        "not defined on both sides. Use a dose beside it, or contrast() for the change across it."
    )


def slope(curves: Curves, doses: Any, name: str, alpha: float, interval: str) -> pd.DataFrame:
    def ask(group: GroupCurves) -> Question:
        points, at, *_ = _at_doses(group, doses, IDENTITY)
        for jump in (each for each in group.breakpoints() if each.kind == "jump"):
            if len(near := at[(at >= jump.lower) & (at <= jump.upper)]):
                lower, upper = ends_in_words(jump.lower, jump.upper)
                warn(
                    f"The curve jumps near {some_doses(near)}, and a slope leaves the jump out. "
                    f"For its size use contrast({upper}, {lower})."
                )
        both = _moved(at, name, np.outer(_steps(group, at[:, 0], name), [1, -1]))
        above, below = (both[name] if both.dtype.names else both).T
        weights = np.outer(1 / (above - below), [1, -1])
        return Question(points, both, weights, IDENTITY, derivative=True)

    return curves.table(ask, alpha, interval)


def candidates(group: GroupCurves, sketch: Sketch, among: Any) -> np.ndarray:
    if among is None:
        if not np.isfinite(group.support()[0]).all():
            raise InputError("Hardly any row has those values. Use others, nearer the data.")
        low, high = np.clip(sketch.span, *group.support()[0])
        return sketch._replace(span=(low, high)).grid(DOSES_AT_ONCE - 1)
    if np.shape(among) != (2,):
        raise InputError(f"among must be two doses, (low, high); got {among!r}.")
    low, high = checked_doses(group, among)
    return np.linspace(low, number_between("The upper end of among", high, low), DOSES_AT_ONCE)


def extreme(
    group: GroupCurves, label: Hashable, sketch: Sketch, sign: int, among: Any, alpha: float
) -> pd.DataFrame:
    """The interval holds the extremes of curves drawn from the estimate's distribution."""

    def signed(doses: np.ndarray) -> CurveEstimate:
        question = Question(range(len(doses)), doses[:, None], np.array([sign]))
        means = pooled_means(
            [each.for_extremes() for each in group.each[label]], question, group.df
        )
        return on_link(means, question, group.each[label][0].link)

    curve = signed(doses := candidates(group, sketch, among))
    found, best = doses[simulated_minima(curve, group.df, alpha)], int(curve.value.argmin())
    lower, upper = np.quantile(found, [alpha / 2, 1 - alpha / 2], method="nearest")
    estimate, step = doses[best], doses[-1] - doses[-2]
    if best in (0, len(doses) - 1):
        warn(
            f"The curve is {'lowest' if sign > 0 else 'highest'} at the end of the doses searched, "
            f"{doses[0]:.4g} to {doses[-1]:.4g}, so it may not turn at all."
        )
    else:
        near = np.linspace(max(doses[best - 1], estimate - step), doses[best + 1], DOSES_AT_ONCE)
        estimate = near[signed(near).value.argmin()]
    if in_gaps(np.array([estimate]), group.support()[1]).any():
        warn(
            f"No outcome has a dose near {estimate:.4g}, so the curve's turn there is a guess. "
            "Compare doses outside fit.gaps, with contrast()."
        )
    # The true extreme may lie between two of the doses tried.
    lower, upper = np.clip(
        [min(lower, estimate) - step / 2, max(upper, estimate) + step / 2], doses[0], doses[-1]
    )
    columns = {"estimate": estimate, "se": found.std(), "lower": lower, "upper": upper}
    return pd.DataFrame(
        columns, pd.Index(["minimum" if sign > 0 else "maximum"], name=group.terms.basis.exposure)
    )
