"""The pieces of an HTML page that needs nothing else. All that is not markup here is escaped."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 58rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6em; line-height: 1.25 } h2 { font-size: 1.25em; margin-top: 1.8em }
h3 { font-size: 1em } h2, h3 { break-after: avoid }
figure { margin: 1em 0; break-inside: avoid } img { width: 100%; max-width: 40rem; display: block }
figcaption, .note { font-size: .85em; color: #555 } .note { break-before: avoid }
.question { font-size: 1.15em }
div { overflow-x: auto }
table { border-collapse: collapse; margin: .6em 0; font-size: .85em; border: 0 }
th, td { padding: .15em .5em; border: 0; border-bottom: 1px solid #ddd; text-align: right;
  vertical-align: top; overflow-wrap: normal; font-variant-numeric: tabular-nums }
td { white-space: nowrap } thead th { vertical-align: bottom } tr { break-inside: avoid }
tbody th, .label, .facts td { text-align: left; white-space: normal }
tbody th { font-weight: normal }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: .5em .8em;
  break-inside: avoid }
@page { margin: 16mm 14mm }
@media print { body { font-size: 10pt; max-width: none; margin: 0; padding: 0 }
  div { overflow: visible } table { font-size: var(--fit, 8.5pt) }
  img { max-width: 13.5cm; max-height: 21cm; object-fit: contain } .whole { break-inside: avoid } }
</style>"""
_ROWS_ON_A_PAGE = 25  # a longer table may break between pages
# The width of a page over that of a digit in type of one point; and the largest type, in points.
_POINTS_ACROSS, _LARGEST_TYPE = 900, 8.5
_LEAST_LETTERS, _LONGEST_LABEL = 7, 40  # across a column; a row's label wraps beyond the second


def tag(name: str, text: object, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{html.escape(str(text))}</{name}>"


def _cell(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def table(cells: pd.DataFrame, caption: str = "", note: str = "") -> str:
    """An outer label is written once. In print, the type shrinks until every column fits."""
    labels = cells.index.to_frame(index=False).astype(object).map(_cell)
    repeated = (labels == labels.shift()).cummin(axis=1) & (
        np.arange(labels.shape[1]) < labels.shape[1] - 1
    )
    rows = [
        "".join([*(tag("th", v) for v in names), *(tag("td", v) for v in values)])
        for names, values in zip(
            labels.mask(repeated, "").to_numpy(), cells.to_numpy(), strict=True
        )
    ]
    heads = [*(name or "" for name in cells.index.names), *cells.columns]
    head = "".join(tag("th", v, "label" * (j < labels.shape[1])) for j, v in enumerate(heads))
    letters = (cells.astype(str).map(len).max().clip(lower=_LEAST_LETTERS) + 2).sum()
    letters += labels.map(len).max().clip(_LEAST_LETTERS, _LONGEST_LABEL).sum()
    size = min(_POINTS_ACROSS / letters, _LARGEST_TYPE)
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    grid = f'<table style="--fit: {size:.1f}pt"><thead><tr>{head}</tr></thead>'
    grid += f"<tbody>{body}</tbody></table>"
    parts = tag("h3", caption) * bool(caption), grid, tag("p", note, "note") * bool(note)
    return f"<div{' class=whole' * (len(cells) <= _ROWS_ON_A_PAGE)}>{''.join(parts)}</div>"


def facts(named: Mapping[str, str]) -> str:
    rows = "".join(f"<tr>{tag('th', k)}{tag('td', v)}</tr>" for k, v in named.items())
    return f'<table class="facts whole">{rows}</table>'


def png(draw: Callable[..., Axes], height: float) -> bytes:
    from matplotlib.figure import Figure

    canvas, content = Figure((6.4, height), layout="constrained"), io.BytesIO()
    draw(ax=canvas.subplots())
    canvas.savefig(content, format="png", dpi=200)
    return content.getvalue()


def figure(picture: bytes, caption: str) -> str:
    source = base64.b64encode(picture).decode()
    image = f'<img alt="{html.escape(caption)}" src="data:image/png;base64,{source}">'
    return f"<figure>{image}{tag('figcaption', caption)}</figure>"


def page(title: str, body: Iterable[str]) -> bytes:
    parts = [
        _HEAD,
        tag("title", title),
        "</head><body>",
        tag("h1", title),
        *body,
        "</body></html>\n",
    ]
    return "\n".join(parts).encode("utf-8", "backslashreplace")
