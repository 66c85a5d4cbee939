"""Points in several variables, as structured arrays with a field for each.

They then have the shapes that the doses of one exposure have, and are sliced in the same way.
"""

from collections.abc import Mapping

import numpy as np


def as_points(columns: Mapping[str, np.ndarray | float]) -> np.ndarray:
    """The columns broadcast against each other."""
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    points = np.empty(shape, [(name, np.float64) for name in columns])
    for name, values in columns.items():
        points[name] = values
    return points


def columns_of(points: np.ndarray) -> dict[str, np.ndarray]:
    return {name: points[name] for name in points.dtype.names or ()}


def first_dose(doses: np.ndarray) -> np.ndarray:
    """Of points, or the doses themselves."""
    return doses[doses.dtype.names[0]] if doses.dtype.names else doses


def with_values(points: np.ndarray, values: Mapping[str, np.ndarray | float]) -> np.ndarray:
    return as_points(columns_of(points) | dict(values))
