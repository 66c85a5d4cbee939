"""`Fit.report`: one HTML page that needs nothing else. All that is not markup here is escaped."""

import base64
import html
import io
import platform
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing, noting, number_between
from jaxgps._results import summary
from jaxgps._results.display import NUMBERS
from jaxgps._results.drawing.style import require_pyplot
from jaxgps._results.prose import methods_paragraph
from jaxgps._runtime.atomic import writable, write_whole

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


def _tag(name: str, text: Any, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{html.escape(str(text))}</{name}>"


def _table(table: pd.DataFrame, caption: str = "") -> str:
    return f"{_tag('h3', caption) if caption else ''}<div>{table.to_html(**NUMBERS)}</div>"


def _facts(facts: dict[str, Any]) -> str:
    rows = "".join(f"<tr>{_tag('th', k)}{_tag('td', v)}</tr>" for k, v in facts.items())
    return f'<table class="facts">{rows}</table>'


def _picture(draw: Callable[..., Any], description: str, height: float = 4.0) -> str:
    from matplotlib.figure import Figure

    figure, content = Figure((6.4, height), layout="constrained"), io.BytesIO()
    try:
        draw(ax=figure.subplots())
    except InputError as error:
        return _tag("p", f"{description} cannot be drawn. {error}")
    figure.savefig(content, format="png", dpi=150)
    source = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{source}">'


def _curve(fit: Any, doses: Any, reference: float, times: Any, alpha: float) -> Iterator[str]:
    about, family = fit._about, fit._curve.family
    scale = "difference" if family.linear else "ratio"
    yield _tag("h2", "The curve")
    yield _picture(lambda ax: fit.plot(ax=ax, times=times, alpha=alpha), "The dose-response curve")
    yield _table(fit.predict(doses, times=times, alpha=alpha), "Had everyone had each dose")
    timed = None if about.hazard_ratios else times
    against = {"reference": reference, "scale": scale, "times": timed, "alpha": alpha}
    yield _picture(lambda ax: fit.plot(ax=ax, **against), "The curve against the reference dose")
    caption = "Hazard ratio" if about.hazard_ratios else scale.capitalize()
    contrasts = fit.contrast(doses, reference, scale=scale, times=timed, alpha=alpha)
    yield _table(contrasts, f"{caption} against {about.exposure} = {reference:g}")
    if about.hazard_ratios:
        yield _picture(lambda ax: fit.plot("survival", ax=ax, alpha=alpha), "Survival curves")
    terms = summary.readable_terms(fit, alpha, "normal")
    for caption, table in (
        ("Coefficients", terms),
        (summary.tests_caption(fit), summary.tests(fit)),
    ):
        yield _table(table, caption) if len(table) else ""
    yield from (_tag("p", remark) for remark in fit._remarks())


def _by_group(fit: Any, title: str, section: Callable[[Any], Iterator[str]]) -> Iterator[str]:
    yield _tag("h2", title)
    for group, part in fit._parts.items():
        yield "" if group is None else _tag("h3", f"{fit._about.by} = {group}")
        yield from section(part)


def _balance(fit: Any) -> Iterator[str]:
    found = fit.diagnostics()
    yield _picture(
        lambda ax: fit.plot("balance", ax=ax), "Balance", 2.4 + 0.34 * min(len(found.balance), 40)
    )
    if len(found.balance):
        yield _table(found.balance.round(3) + 0.0, "Correlation with the exposure")
    if "after" in found.balance and len(left := found.balance.query("abs(after) > 0.1")):
        rest = (
            "The outcome model adjusts for them too"
            if fit._shown.method.smooths
            else "Some confounding may remain"
        )
        keep = "keeps" if len(left) == 1 else "keep"
        yield _tag(
            "p", f"After adjustment, {listing(left.index)} {keep} a correlation over 0.1. {rest}."
        )


def _overlap(fit: Any) -> Iterator[str]:
    low, high = fit.support
    yield _tag(
        "p",
        f"By a model of the exposure, at least nine in ten could have had any dose from {low:.4g} "
        f"to {high:.4g}. It can miss a limit that few rows come near, so check the range against "
        "what you know.",
    )
    yield _picture(lambda ax: fit.plot("overlap", ax=ax), "Overlap")
    if fit._shown.adjustment.weights is not None:
        yield _picture(lambda ax: fit.plot("weights", ax=ax), "The weights")


def _hidden(fit: Any, pair: tuple[float, float], times: Any, alpha: float) -> Iterator[str]:
    about = fit._about
    time = None if about.hazard_ratios or times is None else np.max(times)
    category = about.levels[-1] if about.levels else None
    try:
        found = fit.unmeasured(*pair, times=time, category=category, alpha=alpha)
    except InputError as error:
        yield _tag("p", f"This could not be worked out. {error}")
        return
    yield found._repr_html_()
    yield _picture(found.plot, "The contrast under hidden confounding", 4.8)


def _left_out(fit: Any) -> Iterator[str]:
    study = fit._shown.study
    counts = {f"Left out for {reason}": f"{count:,}" for reason, count in study.dropped.items()}
    missing = {"Missing values": study.described["missing"]} if "missing" in study.described else {}
    yield _facts({"Rows used": f"{study.n:,}"} | (counts or {"Left out": "none"}) | missing)


def _supported(doses: np.ndarray, low: float, high: float) -> np.ndarray:
    """Those within the support, or if they are too few to compare, the others at its ends too."""
    inside = doses[(doses >= low) & (doses <= high)]
    return inside if len(inside) > 1 else np.unique(doses.clip(low, high)) if low < high else doses


def write_page(fit: Any, path: Any, doses: Any, reference: Any, times: Any, alpha: float) -> Path:
    from jaxgps import __version__

    path, about, parts = writable(path), fit._about, list(fit._parts.values())
    require_pyplot()
    paragraph, sketch = (
        methods_paragraph(fit, alpha, __version__),
        max(parts, key=lambda part: part.nobs)._sketch,
    )
    doses = _supported(sketch.typical, *fit.support) if doses is None else doses
    times = about.horizon if times is None else times
    reference = number_between("reference", sketch.median if reference is None else reference)
    with noting(silent=True) as notes:
        body = list(_curve(fit, doses, reference, times, alpha))
        pair = max(np.ravel(doses), key=lambda dose: abs(dose - reference)), reference
        body += _by_group(fit, "Balance", _balance)
        body += _by_group(fit, "Overlap", _overlap)
        body += _by_group(fit, "Hidden confounding", lambda part: _hidden(part, pair, times, alpha))
    body += _by_group(fit, "Who was left out", _left_out)
    versions = {"jaxgps": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    body += [_tag("h2", "Methods"), _tag("p", paragraph), _facts(fit._facts())]
    body += [_tag("h2", "Versions"), _tag("p", ", ".join(f"{k} {v}" for k, v in versions.items()))]
    title = f"Dose-response of {about.outcome} to {about.exposure}"
    warnings = [_tag("p", note, "warning") for note in dict.fromkeys([*fit._record.notes, *notes])]
    opening = [
        _HEAD,
        _tag("title", title),
        "</head><body>",
        _tag("h1", title),
        _tag("h2", "Warnings"),
    ]
    page = [*opening, *(warnings or [_tag("p", "None.")]), *body, "</body></html>\n"]
    return write_whole(path, "\n".join(page).encode("utf-8", "backslashreplace"))
