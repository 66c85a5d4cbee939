"""`Fit.plot`'s kinds."""

import inspect
from typing import Any

from jaxgps._errors import InputError, one_of, suggestion
from jaxgps._results.drawing.curves import curve, survival
from jaxgps._results.drawing.rows import balance, overlap, weights

_KINDS: dict[str, Any] = {
    plot.__name__: plot for plot in (curve, survival, balance, weights, overlap)
}


def draw(kind: str, fit: Any, ax: Any, options: dict[str, Any]) -> Any:
    plot = _KINDS[one_of("kind", kind, _KINDS)]
    known = list(inspect.signature(plot).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"The {kind} plot has no option {unknown[0]!r}. {suggestion(unknown[0], known)}"
        )
    return plot(fit, ax=ax, **options)
