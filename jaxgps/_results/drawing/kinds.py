"""`Fit.plot`'s kinds."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxgps._errors import InputError, one_of, suggestion
from jaxgps._results.drawing.curves import curve
from jaxgps._results.drawing.over_time import survival
from jaxgps._results.drawing.policies import shift
from jaxgps._results.drawing.rows import balance, overlap, weights
from jaxgps._results.drawing.surface import contour

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgps._results.fit import Fit

_KINDS: dict[str, Callable[..., Axes]] = {
    plot.__name__: plot for plot in (curve, contour, survival, shift, balance, weights, overlap)
}


def draw(kind: str, fit: Fit, ax: Axes | None, options: dict[str, Any]) -> Axes:
    plot = _KINDS[one_of("kind", kind, _KINDS)]
    known = list(inspect.signature(plot).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"The {kind} plot has no option {unknown[0]!r}. {suggestion(unknown[0], known)}"
        )
    return plot(fit, ax=ax, **options)
