"""A curve with its band, and the doses' histogram beneath."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from jaxgps._errors import InputError
from jaxgps._outcomes.outcome import Targets
from jaxgps._results.about import Sketch
from jaxgps._results.drawing.style import (
    COLOURS,
    GREY,
    plain,
    plain_logarithms,
)
from jaxgps._results.result import Result

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


CURVE, BAND = "jaxgps-curve", "jaxgps-band"  # marks on what was drawn
_STRIP, _FLOOR = 0.11, -0.13  # the histogram's height and its base, as shares of the axes'
_DASHES = ("-", "--", ":")


def drawn(ax: Axes, mark: str) -> list[Artist]:
    return [each for each in ax.get_children() if each.get_gid() == mark]


def _usual_colours() -> list[Any]:
    """Those of the user's matplotlib style, if it has its own."""
    from matplotlib import rcParams, rcParamsDefault

    own, usual = (
        each["axes.prop_cycle"].by_key().get("color") for each in (rcParams, rcParamsDefault)
    )
    return list(COLOURS if own in (None, usual) else own)


class Pen:
    """Draws curves one after another, in the user's style or else each in its own."""

    def __init__(self, color: Any, linestyle: Any = None, linewidth: float | None = None) -> None:
        from matplotlib.colors import is_color_like

        given = [color] if is_color_like(color) or not isinstance(color, list | tuple) else color
        if color is not None and not (given and all(map(is_color_like, given))):
            raise InputError(
                f"color must be a matplotlib colour, or a list of them; got {color!r}."
            )
        self._colours = None if color is None else itertools.cycle(given)
        self._style = {"linestyle": linestyle, "linewidth": linewidth}

    def line(self, ax: Axes, table: pd.DataFrame, label: str) -> Any:
        """Under a label that no other curve on the axes has. It returns the colour."""
        earlier, usual = drawn(ax, CURVE), _usual_colours()
        label = plain(label).lstrip("_")  # or a legend would skip it
        label += f" ({len(earlier) + 1})" * (label in (each.get_label() for each in earlier))
        colour = next(self._colours) if self._colours else usual[len(earlier) % len(usual)]
        alike = sum(cast("Line2D", each).get_color() == colour for each in earlier)
        style: dict[str, Any] = {"linestyle": _DASHES[alike % len(_DASHES)], "color": colour}
        style |= {name: value for name, value in self._style.items() if value is not None}
        try:
            ax.plot(table.index, table["estimate"], label=label, gid=CURVE, **style)
        except (TypeError, ValueError) as error:
            raise InputError(f"matplotlib cannot draw that style: {error}") from None
        ends = table["lower"], table["upper"]
        ax.fill_between(table.index, *ends, color=colour, alpha=0.18, lw=0, gid=BAND)
        return colour


def _key(ax: Axes, name: str, colour: Any, alpha: float) -> None:
    """A legend's entry for shaded areas, which stands for those of every curve."""
    handles, labels = ax.get_legend_handles_labels()
    if name in labels:
        handles[labels.index(name)].set(color=colour)
    else:
        ax.fill([], [], color=colour, alpha=alpha, lw=0, label=name)


def name_the_band(ax: Axes, alpha: float, simultaneous: bool) -> None:
    name = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
    first, *others = cast("list[Line2D]", drawn(ax, CURVE))
    _key(ax, name, GREY if others else first.get_color(), 0.18)


def _make_room_beneath(ax: Axes) -> None:
    """The axis of the doses moves down, so that no curve can meet the histogram."""
    if ax.spines["bottom"].get_position() == ("axes", _FLOOR):
        return
    ax.spines["bottom"].set_position(("axes", _FLOOR))
    if ax.figure.figure.get_layout_engine() is None:  # or the axis's label would be cut off
        left, bottom, wide, high = ax.get_position().bounds
        kept = high / (1 - _FLOOR)
        ax.set_position((left, bottom + high - kept, wide, kept))
        ax.set_in_layout(True)


def histogram(ax: Axes, sketch: Sketch, span: tuple[float, float], colour: Any) -> None:
    """Its height is a share of the axes', so it has no part in the scale."""
    from matplotlib.transforms import Bbox, TransformedBbox

    inside = np.flatnonzero((sketch.edges[1:] > span[0]) & (sketch.edges[:-1] < span[1]))
    if not len(inside):
        return
    _make_room_beneath(ax)
    bars = ax.stairs(
        _FLOOR + _STRIP * sketch.counts[inside],
        sketch.edges[inside[0] : inside[-1] + 2].clip(*span),
        baseline=_FLOOR,
        fill=True,
        color=colour,
        alpha=0.4,
        lw=0,
        transform=ax.get_xaxis_transform(),
    )
    bars.set_clip_box(TransformedBbox(Bbox.from_extents(0, _FLOOR, 1, 0), ax.transAxes))
    _key(ax, "Observed doses", GREY, 0.4)


def frame(ax: Axes, logged: bool, bounds: tuple[float, float], null: float | None) -> None:
    """Show every band, and stay within the outcome's bounds."""
    shapes = [each for each in ax.collections if each.get_gid() == BAND]
    corners = np.vstack([path.vertices for each in shapes for path in each.get_paths()])
    heights = np.append(corners[:, 1], [] if null is None else null)
    low, high = (np.log if logged else np.asarray)([heights.min(), heights.max()])
    ends = np.array([low, high]) + np.array([-0.04, 0.08]) * ((high - low) or 1.0)
    if logged:
        ax.set(yscale="log", ylim=np.exp(ends))
        plain_logarithms(ax.yaxis, *np.exp(ends))
    else:
        ax.set_ylim(*ends.clip(min(bounds[0], low), max(bounds[1], high)))


def curve_label(
    result: Result, targets: Targets, key: tuple[Hashable, Hashable], label: str | None, held: str
) -> str:
    parts = [] if label is None else [label]
    parts += [] if result.by is None else [result.about.group(result.by, key[0])]
    parts += [targets.legend.format(key[1])] if targets.legend else []
    parts += [held] if held else []
    return ", ".join(parts) or result.about.method.replace("_", " ").capitalize() + " estimate"
