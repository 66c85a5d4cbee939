"""Reports that read well in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

_WIDTH = 88


class Report(str):
    """Text, which a notebook shows as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _number(value: float) -> str:
    return f"{value:.5g}"


def _pvalue(value: float) -> str:
    return "<1e-16" if value < 1e-16 else _number(value)


NUMBERS: dict[str, Any] = {"float_format": _number, "formatters": {"pvalue": _pvalue}}


def report(
    title: str,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    notes: Iterable[str] = (),
) -> Report:
    """A title, labelled facts, captioned tables and notes. Users' text is escaped in the HTML."""
    lines, page = [title, "=" * min(len(title), _WIDTH)], [f"<h4>{html.escape(title)}</h4><table>"]
    indent = max(map(len, facts), default=0) + 2
    for label, value in facts.items():
        start = label.ljust(indent)
        lines.append(
            textwrap.fill(value, _WIDTH, initial_indent=start, subsequent_indent=" " * indent)
        )
        cells = [("th", html.escape(label)), ("td", html.escape(value))]
        row = "".join(f'<{tag} style="text-align:left">{text}</{tag}>' for tag, text in cells)
        page.append(f"<tr>{row}</tr>")
    page.append("</table>")
    for caption, table in tables.items():
        lines += ["", *([caption] if caption else []), table.to_string(**NUMBERS)]
        page += [f"<p><b>{html.escape(caption)}</b></p>", table.to_html(**NUMBERS)]
    for note in notes:
        lines += ["", textwrap.fill(note, _WIDTH)]
        page.append(f"<p>{html.escape(note)}</p>")
    text = Report("\n".join(lines))
    text._html = "\n".join(page)
    return text


class Reportable:
    """Prints as its summary."""

    def summary(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
