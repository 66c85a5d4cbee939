"""What the plots have in common."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgps._diagnostics.empty_doses import Extent
from jaxgps._errors import JaxgpsError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import YAxis

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREEN, GREY = *COLOURS[:3], "#777777"
_LONGEST_LABEL = 42  # characters on a line
_OUTSIDE = "Outside the support"


class _MissingLibrary(JaxgpsError, ImportError):
    pass


def require_pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise _MissingLibrary("Plots need matplotlib. Run: pip install matplotlib") from None
    return pyplot


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is None:
        ax = require_pyplot().subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(label: str) -> str:
    """So that it fits beside axes of the usual height."""
    return "\n".join(textwrap.fill(line, _LONGEST_LABEL) for line in label.splitlines())


def shade_unsupported(
    shade: Callable[..., object], support: Extent, span: tuple[float, float]
) -> None:
    (low, high), gaps = support
    stretches = np.clip([(span[0], low), *gaps, (high, span[1])], *span)
    for number, ends in enumerate(stretches[stretches[:, 0] < stretches[:, 1]]):
        named = number or _OUTSIDE in shade.__self__.get_legend_handles_labels()[1]  # type: ignore[attr-defined]
        label = None if named else _OUTSIDE
        shade(*ends, facecolor="none", edgecolor="0.82", hatch="///", lw=0, zorder=0, label=label)


def add_room_above(ax: Axes, share: float) -> None:
    """Of the height that is in use, on any scale."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    ax.set_ylim(*scale.inverted().transform([low, high + share * (high - low)]))


def width(ax: Axes) -> float:
    """In inches."""
    return ax.bbox.width / ax.figure.dpi


def legend(ax: Axes, **options: Any) -> None:
    """Inside the axes, where it cannot meet a title or another panel."""
    style = {"fontsize": "small" if width(ax) > 4 else "x-small", "edgecolor": "none"}
    # Lines and points come before the shaded areas.
    pairs = sorted(
        zip(*ax.get_legend_handles_labels(), strict=True), key=lambda v: v[0] not in ax.lines
    )
    ax.legend(
        *zip(*pairs, strict=True), **{"loc": "best", "framealpha": 0.75} | style | options
    ).set_in_layout(False)


def plain_logarithms(axis: YAxis, low: float, high: float) -> None:
    """Ticks for an axis on a log scale, as ordinary numbers."""
    from matplotlib import ticker

    if high < 3 * low:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        steps = (1, 1.5, 2, 3, 5, 7) if high < 20 * low else (1, 2, 5) if high < 1e3 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
