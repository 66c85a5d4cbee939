"""Types of arrays. In shapes, n counts rows, p the exposure model's columns and k the curve's."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from jaxtyping import Float, Int

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    # A record holds JAX's arrays in compiled code, and NumPy's on the host: `Rows[np.ndarray]`.
    A = TypeVar("A", default=Array)
else:
    from typing import TypeVar

    A = TypeVar("A")

# For a function that serves both, and takes the array module as `xp`.
Either = TypeVar("Either", Array, np.ndarray)

Weights = Float[Array, " n"]
Labels = Int[Array, " n"]
Beta = Float[Array, " k"]
Params = dict[str, Array]
Arrays = dict[str, np.ndarray]


def fingerprints(rows: np.ndarray) -> np.ndarray:
    """One number for each row of a matrix, which different rows hardly ever share."""
    return rows @ np.sqrt(np.arange(2, rows.shape[1] + 2))
