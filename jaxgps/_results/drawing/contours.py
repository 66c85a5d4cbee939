"""The contour plot of what hidden confounding could do."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxgps._results.drawing.style import BLUE, GREY, ORANGE, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgps._results.unmeasured import Unmeasured

_BENCHMARKS = 3


def contours(
    found: Unmeasured, bound: Callable[[np.ndarray, np.ndarray], np.ndarray], ax: Axes | None
) -> Axes:
    """`bound` takes the two partial R² to the contrast."""
    from matplotlib.ticker import MaxNLocator

    ax, marks = axes(ax, 4.8), found.benchmarks.head(_BENCHMARKS)
    strengths = marks[["r2_exposure", "r2_outcome"]].to_numpy()
    ends = np.clip(
        np.maximum(2 * found.robustness_value, 1.25 * strengths.max(0, initial=0)), 0.02, 0.95
    )
    # The bias rises as a root, so the grid is finest near zero.
    x, y = np.meshgrid(*(end * np.linspace(0, 1, 120) ** 2 for end in ends))
    heights, null = bound(x, y), float(found.is_ratio)
    levels = np.asarray(MaxNLocator(8).tick_values(heights.min(), heights.max()))
    lines = ax.contour(
        x,
        y,
        heights,
        levels[~np.isclose(levels, null)],
        colors=GREY,
        linewidths=0.7,
        linestyles="solid",
    )
    ax.clabel(lines, fmt="%.3g", fontsize="x-small")
    if heights.min() < null < heights.max():
        ax.contour(x, y, heights, [null], colors=ORANGE, linewidths=2, linestyles="solid")
        ax.plot([], [], color=ORANGE, lw=2, label="No effect")
    label = f"Robustness value, {found.robustness_value:.1%}"
    ax.plot(*[found.robustness_value] * 2, "o", color=ORANGE, label=label)
    for name, point, marker in zip(marks.index, strengths, "Ds^", strict=False):
        ax.plot(*point, marker, color=BLUE, clip_on=False, label=plain(f"As strong as {name}"))
    ax.set(
        xlabel="Partial R² with the exposure",
        ylabel="Partial R² with the outcome",
        xlim=(0, ends[0]),
        ylim=(0, ends[1]),
    )
    ax.set_title(
        plain(f"{found.contrast}: {found.estimate:.3g}"),
        fontsize="medium",
        wrap=True,
    )
    legend(ax, loc="upper right", framealpha=0.95)
    return ax
