"""Numbers that users pass to a result's methods."""

from typing import Any

import numpy as np


def finite_numbers(given: Any) -> np.ndarray | None:
    """One or more, as a flat array; None if that is not what was given."""
    try:
        values = np.atleast_1d(np.asarray(given, np.float64))
    except (TypeError, ValueError):
        return None
    return values if values.ndim == 1 and values.size and np.isfinite(values).all() else None
