"""The few shapes to which samples are padded, so that similar ones share a compiled program."""

import jax
import numpy as np

from jaxgps._data.rows import Doses
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import SMALL_COLUMNS, SMALL_ROWS
from jaxgps._runtime.memory import aligned_empty
from jaxgps._stack.estimator import Sample

# Fewer rows than this sort faster than the histogram search compiles.
_SORTING_LIMIT = 2**18
_FEWEST_ROWS = 2048
# From this many rows a fit takes longer to run than to compile, and a padded copy would double its
# memory.
_LARGE = 2**19
_WIDE = 100  # columns, beyond which padding the rows costs more than compiling

TARGETS = 8, 32, 128  # the lengths of a program's batch of doses, or of gradients


def avoids_sorting(rows: int) -> bool:
    return rows > _SORTING_LIMIT


def rounded_up(n: int, step: int) -> int:
    return -(-n // step) * step


def padded_size(n: int) -> int:
    """The rows that a sample is resampled in."""
    if n <= 256 or n > _LARGE:
        return max(n, 256)
    return rounded_up(n, 1 << (n - 1).bit_length() - (2 if n <= 4096 else 5))


def shared_shape(rows: int, columns: int) -> tuple[int, int]:
    """For a program that runs once. The smaller the sample, the less padding costs."""
    if (rows := padded_size(rows)) <= 4 * SMALL_ROWS:
        rows = max(1 << (rows - 1).bit_length(), _FEWEST_ROWS) if columns <= _WIDE else rows
        return rows, rounded_up(columns, SMALL_COLUMNS if rows <= SMALL_ROWS else 8)
    return rows, rounded_up(columns, 4 if rows <= _LARGE else 1)


def padded(values: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """A copy with `size` rows. Padding repeats the first row, on which every equation is finite."""
    out = aligned_empty((size, *values.shape[1:]), values.dtype.type)
    out[: len(values)], out[len(values) :] = values, values[0] if fill is None else fill
    return out


def padded_sample(
    sample: Sample[np.ndarray], c: np.ndarray, size: int
) -> tuple[Sample[np.ndarray], np.ndarray]:
    """With rows of no weight."""
    if size == len(c):
        return sample, c
    rows, sampling = jax.tree.map(lambda v: padded(v, size), (sample.rows, sample.sampling))
    return sample._replace(rows=rows, sampling=sampling), padded(c, size, 0)


def padded_targets(targets: Tree) -> tuple[Tree, int]:
    """Repeated up to one of a few lengths, and how many there were."""
    count = len(jax.tree.leaves(targets)[0])
    lengths = TARGETS[::2] if isinstance(targets, Doses) else TARGETS
    length = next((each for each in lengths if each >= count), rounded_up(count, TARGETS[-1]))
    return jax.tree.map(lambda v: np.resize(v, (length, *v.shape[1:])), targets), count
