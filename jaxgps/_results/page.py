"""`Fit.report`: one HTML page that needs nothing else. All that is not markup here is escaped."""

from __future__ import annotations

import base64
import functools
import html
import io
import platform
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._diagnostics.empty_doses import gaps_in_words
from jaxgps._errors import InputError, listing, noting, number_between
from jaxgps._numerics.points import as_points
from jaxgps._outcomes.outcome import Outcome
from jaxgps._results import summary
from jaxgps._results.display import NUMBERS
from jaxgps._results.drawing.style import require_pyplot
from jaxgps._results.joint_readings import typical_points
from jaxgps._results.points import read_points
from jaxgps._results.prose import methods_paragraph
from jaxgps._runtime.atomic import writable, write_whole
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgps._results.fit import Fit

_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 52rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin-top: 2.2rem } h3 { font-size: 1rem }
img { width: 100%; max-width: 40rem; display: block; margin: 1rem 0 }
div { overflow-x: auto }
table { border-collapse: collapse; margin: .6rem 0; font-size: .9rem; border: 0 }
th, td { padding: .15rem .7rem; border: 0; border-bottom: 1px solid #ddd; text-align: right;
  vertical-align: top; overflow-wrap: normal; font-variant-numeric: tabular-nums }
tbody th, .facts td { text-align: left }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: .5rem .8rem }
</style>"""
_LIBRARIES = ("jax", "numpy", "scipy", "pandas", "formulaic")


class View(NamedTuple):
    """The options of `Fit.report` that say how the curve is read."""

    times: Any
    measure: str | None
    scale: str | None
    alpha: float
    simultaneous: bool
    label: str | None

    def times_for_ratios(self, outcome: Outcome) -> Any:
        """None for hazard ratios, unless a measure or a scale asks for a contrast of risks."""
        of_risks = self.measure is not None or self.scale not in (None, "hazard_ratio")
        return self.times if of_risks else outcome.times_for_ratios(self.times)

    def one_time(self, outcome: Outcome) -> float | None:
        """For what takes only one: the last."""
        return None if (times := self.times_for_ratios(outcome)) is None else float(np.max(times))


def _tag(name: str, text: object, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{html.escape(str(text))}</{name}>"


def _table(table: pd.DataFrame, caption: str = "") -> str:
    return f"{_tag('h3', caption) if caption else ''}<div>{table.to_html(**NUMBERS)}</div>"


def _facts(facts: Mapping[str, str]) -> str:
    rows = "".join(f"<tr>{_tag('th', k)}{_tag('td', v)}</tr>" for k, v in facts.items())
    return f'<table class="facts">{rows}</table>'


def _picture(draw: Callable[..., Axes], description: str, height: float = 4.0) -> str:
    from matplotlib.figure import Figure

    figure, content = Figure((6.4, height), layout="constrained"), io.BytesIO()
    try:
        draw(ax=figure.subplots())
    except InputError as error:
        return _tag("p", f"{description} cannot be drawn. {error}")
    figure.savefig(content, format="png", dpi=150)
    source = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{source}">'


def _curve(fit: Fit, doses: Any, reference: Any, view: View) -> Iterator[str]:
    result, outcome = fit._record, fit._record.about.outcome
    times, measure, scale, alpha, simultaneous, label = view
    level: Tree = {"times": times, "measure": measure, "alpha": alpha}
    draw = functools.partial(fit.plot, simultaneous=simultaneous, label=label)
    yield _tag("h2", "The curve")
    yield _picture(functools.partial(draw, **level), "The dose-response curve")
    numeric = [each for each in result.about.variables if not each.levels]
    if len(numeric) > 1:
        when: Tree = {
            "times": view.one_time(outcome) if times is None else np.max(times),
            "measure": measure,
        }
        drawn = functools.partial(fit.plot, "contour", category=outcome.categories[-1], **when)
        yield _picture(drawn, "The curve's contours", 4.6)
    yield _table(fit.predict(doses, **level), "Had everyone had each dose")
    against = level | {"times": view.times_for_ratios(outcome)}
    against["scale"] = scale or ("difference" if outcome.model.scale.linear else "ratio")
    contrasts = fit.contrast(doses, reference, **against)
    yield _picture(
        functools.partial(draw, reference=reference, **against),
        "The curve against the reference dose",
    )
    targets = outcome.targets(against["times"], measure, level=False)
    kind = against["scale"].replace("_", " ").capitalize()
    caption = targets.quantity if targets.relative else kind
    named = reference if isinstance(reference, Mapping) else {result.about.exposure: reference}
    said = ", ".join(f"{name} = {value}".removesuffix(".0") for name, value in named.items())
    yield _table(contrasts, f"{caption} against {said}")
    for kind, description in outcome.other_plots.items():
        yield _picture(functools.partial(fit.plot, kind, alpha=alpha), description)
    time = view.one_time(outcome) if outcome.times_for_ratios(times) is not None else None
    tested = outcome.tested(time)
    by_when = "" if time is None else f" by time {time:g}"
    # Coefficients belong to the fit's own target, and would only confuse beside another.
    if not outcome.needs_refit(next(iter(result.parts.values())).analyses[0].study, tested):
        terms = summary.readable_terms(fit, alpha, "normal")
        yield _table(terms, "Coefficients") if len(terms) else ""
    if len(tests := summary.tests(result, tested)):
        yield _table(tests, summary.tests_caption(result) + by_when)
    yield from (_tag("p", each) for each in result.remarks if each not in outcome.summary_only)


def _by_group(fit: Fit, title: str, section: Callable[[Fit], Iterator[str]]) -> Iterator[str]:
    yield _tag("h2", title)
    for group, part in fit._parts.items():
        yield "" if group is None else _tag("h3", f"{fit._record.by} = {group}")
        yield from section(part)


def _balance(fit: Fit) -> Iterator[str]:
    found = fit.diagnostics()
    exposures = fit._record.about.exposures
    height = 2.4 + 0.34 * min(len(found.balance) // len(exposures), 40)
    for name in exposures:
        yield _picture(functools.partial(fit.plot, "balance", exposure=name), "Balance", height)
    if len(found.balance):
        yield _table(found.balance.round(3) + 0.0, "Correlation with the exposure")
    if "after" in found.balance and len(left := found.balance.query("abs(after) > 0.1")):
        rest = (
            "The outcome model adjusts for them too"
            if fit._record.analyses[0].method.smooths
            else "Some confounding may remain"
        )
        keep = "keeps" if len(left) == 1 else "keep"
        yield _tag(
            "p", f"After adjustment, {listing(left.index)} {keep} a correlation over 0.1. {rest}."
        )


def _overlap(fit: Fit) -> Iterator[str]:
    low, high = fit.support
    yield _tag(
        "p",
        f"By a model of {fit._record.about.exposure}, at least nine in ten could have had any "
        f"dose from {low:.4g} to {high:.4g}. It can miss a limit that few rows come near, so check "
        "the range against what you know.",
    )
    if fit.gaps:
        yield _tag("p", f"No row with an outcome has a dose from {gaps_in_words(fit.gaps)}.")
    yield _picture(lambda ax: fit.plot("overlap", ax=ax), "Overlap")
    if fit._record.analyses[0].adjustment.weights is not None:
        yield _picture(lambda ax: fit.plot("weights", ax=ax), "The weights")


def _hidden(fit: Fit, pair: tuple[Any, Any], view: View) -> Iterator[str]:
    outcome = fit._record.about.outcome
    time, category = view.one_time(outcome), outcome.categories[-1]
    try:
        found = fit.unmeasured(
            *pair, scale=view.scale, times=time, category=category, alpha=view.alpha
        )
    except InputError as error:
        yield _tag("p", f"This could not be worked out. {error}")
        return
    yield found._repr_html_()
    yield _picture(found.plot, "The contrast under hidden confounding", 4.8)


def _left_out(fit: Fit) -> Iterator[str]:
    study = fit._record.analyses[0].study
    counts = {f"Left out for {reason}": f"{count:,}" for reason, count in study.dropped.items()}
    missing = {"Missing values": study.described["missing"]} if "missing" in study.described else {}
    yield _facts({"Rows used": f"{study.people():,}"} | (counts or {"Left out": "none"}) | missing)


def _supported(doses: np.ndarray, low: float, high: float) -> np.ndarray:
    """Those within the support, or if they are too few to compare, the others at its ends too."""
    inside = doses[(doses >= low) & (doses <= high)]
    return inside if len(inside) > 1 else np.unique(doses.clip(low, high)) if low < high else doses


def _compared(fit: Fit, doses: Any, reference: Any) -> tuple[Any, Any, Any]:
    """The doses, their reference, and the one that is furthest from it."""
    result = fit._record
    largest = max(result.parts.values(), key=lambda part: part.nobs)
    if (region := largest.region) is None:
        doses = _supported(largest.sketch.typical, *fit.support) if doses is None else doses
        reference = number_between(
            "reference", largest.sketch.median if reference is None else reference
        )
        return doses, reference, max(np.ravel(doses), key=lambda dose: abs(dose - reference))
    given = read_points(region, typical_points(region) if doses is None else doses)
    points = pd.DataFrame(given.labels)
    if doses is None and (near := region.holds(as_points(given.values))).any():
        points = points[near]
    usual = {k: v for k, v in summary.reference_point(result, region).items() if k in points}
    reference = {result.about.exposure: reference} if isinstance(reference, Real) else reference
    reference = {k: number_between("reference", v) for k, v in (usual | (reference or {})).items()}
    distance = sum(
        (points[k] - v).abs() / region.extents[k].observed.sd for k, v in reference.items()
    )
    return points, reference, points.iloc[[np.argmax(distance)]]


def write_page(fit: Fit, path: Any, doses: Any, reference: Any, view: View) -> Path:
    from jaxgps import __version__

    path, result, about = writable(path), fit._record, fit._record.about
    require_pyplot()
    paragraph = methods_paragraph(result, view.alpha, __version__)
    doses, reference, furthest = _compared(fit, doses, reference)
    view = view._replace(times=about.outcome.times_or_usual(view.times))
    with noting(silent=True) as notes:
        body = list(_curve(fit, doses, reference, view))
        pair = furthest, reference
        body += _by_group(fit, "Balance", _balance)
        body += _by_group(fit, "Overlap", _overlap)
        body += _by_group(fit, "Hidden confounding", lambda part: _hidden(part, pair, view))
    body += _by_group(fit, "Who was left out", _left_out)
    versions = {"jaxgps": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    body += [_tag("h2", "Methods"), _tag("p", paragraph), _facts(result.facts)]
    body += [_tag("h2", "Versions"), _tag("p", ", ".join(f"{k} {v}" for k, v in versions.items()))]
    title = f"Dose-response of {about.outcome.name} to {about.doses_in_words}"
    warnings = [_tag("p", note, "warning") for note in dict.fromkeys([*result.notes, *notes])]
    opening = [
        _HEAD,
        _tag("title", title),
        "</head><body>",
        _tag("h1", title),
        _tag("h2", "Warnings"),
    ]
    page = [*opening, *(warnings or [_tag("p", "None.")]), *body, "</body></html>\n"]
    return write_whole(path, "\n".join(page).encode("utf-8", "backslashreplace"))
