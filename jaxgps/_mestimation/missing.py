"""Missing values that a user's equations swallow, as a comparison does by taking NaN for False.

The equations run twice side by side: on the data, and with numbers in the gaps. Tests for NaN give
both runs the first one's answer. So the two agree wherever the equations mask a gap, and differ
where they read it. The test is our own.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxgps._errors import InputError, listing
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.equations import stage_name
from jaxgps._mestimation.solver import jaxprs
from jaxgps._mestimation.solver.solving import SAME_VALUE
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._runtime import loops
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.tracing import is_traced

_RUNS = "jaxgps_runs"  # the name of the axis that holds the two
_FAR = 1e9  # beyond most thresholds, and still a 32-bit integer
# What else is tried in the gaps: so many of the equations' constants, and of other rows' values.
_CONSTANTS, _NEIGHBOURS = 16, 8


def _sharing_tests(
    eqn: JaxprEqn, inputs: list[Array], bind: Callable[..., list[Array]]
) -> list[Array]:
    name = eqn.primitive.name
    if name == "is_finite" or (name in ("eq", "ne") and inputs[0] is inputs[1]):
        first = bind(*inputs)[0] & (lax.axis_index(_RUNS) == 0)
        return [lax.psum(first.astype(np.int32), _RUNS) > 0]
    if name in ("lt_to", "le_to") and inputs[0].dtype.kind == "f":
        # A search tests for NaN itself, only to rank it last. The second run ranks it first.
        inputs = [
            jnp.where(jnp.isnan(v) & (lax.axis_index(_RUNS) > 0), -jnp.inf, v) for v in inputs
        ]
    return jaxprs.through_wrappers(_sharing_tests, eqn, inputs, bind)


def _gaps(traced: ClosedJaxpr, rows: Tree) -> list[int]:
    """The leaves that it reads, and that have a NaN or might. None do harm without a step."""
    if not any(map(jaxprs.is_step, jaxprs.operations(traced.jaxpr))):
        return []
    read = {id(each) for eqn in traced.jaxpr.eqns for each in eqn.invars}
    leaves = zip(jax.tree.leaves(rows), traced.jaxpr.invars[1:], strict=False)
    return [
        j
        for j, (leaf, variable) in enumerate(leaves)
        if id(variable) in read
        and leaf.dtype.kind == "f"
        and (is_traced(leaf) or np.isnan(leaf).any())
    ]


def _fillings(traced: ClosedJaxpr) -> np.ndarray:
    """The constants are there for a test of equality with one."""
    held: list[Tree] = [*jaxprs.literals(traced), *jaxprs.constants(traced)]
    small = [v for v in held if not is_traced(v) and v.size <= _CONSTANTS and v.dtype.kind in "iuf"]
    numbers = dict.fromkeys(float(each) for v in small for each in np.asarray(v).ravel())
    return np.array([_FAR, -_FAR, 0, *[v for v in numbers if np.isfinite(v)][:_CONSTANTS]])


@dataclasses.dataclass(frozen=True)
class GapCheck:
    """For one stage that might swallow a gap."""

    stages: Sequence[Stage]
    starts: Sequence[Tree]
    i: int  # the stage
    gaps: list[int]  # positions among the data's leaves
    fillings: np.ndarray

    def _lacking(self, rows: Tree) -> Array:
        """Gaps × rows."""
        leaves = jax.tree.leaves(rows)
        return jnp.stack(
            [jnp.isnan(leaves[j]).reshape(len(leaves[j]), -1).any(1) for j in self.gaps]
        )

    def __call__(self, theta: Array, rows: Tree, c: Array) -> Array:
        """Marks the gaps, of each column and row, where the equations change if they are filled."""
        stage = dataclasses.replace(self.stages[self.i], guarded=False)
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, rows))
        lacking = self._lacking(rows)

        def attempt(changed: Array, trial: tuple[Array, Array]) -> tuple[Array, None]:
            number, shift = trial

            def values(fill: Array) -> Array:
                filled = list(leaves)
                for j in self.gaps:
                    other = jnp.nan_to_num(jnp.roll(leaves[j], shift, 0))
                    trying = jnp.where(shift > 0, other, number).astype(other.dtype)
                    filled[j] = jnp.where(fill & jnp.isnan(leaves[j]), trying, leaves[j])
                data = jax.tree.unflatten(structure, filled)
                return stage.on(self.starts, self.i, data, c, _sharing_tests).values(theta)

            plain, full = jax.vmap(values, axis_name=_RUNS)(jnp.array([False, True]))
            differs = jnp.abs(plain - full) > SAME_VALUE * jnp.nanmax(jnp.abs(plain), 0)
            return changed | (differs & jnp.isfinite(full)).any(1), None

        numbers = np.r_[self.fillings, np.zeros(_NEIGHBOURS)]
        spread = 1 + np.arange(_NEIGHBOURS) * (len(c) // _NEIGHBOURS)
        shifts = np.r_[np.zeros(len(self.fillings), int), spread]

        def search() -> Array:
            changed = loops.scan(attempt, jnp.zeros(len(c), bool), (numbers, shifts))[0]
            return lacking & (changed.any() if stage.whole_sample else changed)

        return loops.cond(lacking.any(), search, lambda: lacking)

    def error(self, marks: np.ndarray, data: OwnData) -> InputError:
        paths = [path for path, _ in jax.tree.leaves_with_path(data.rows)]
        names = [
            jax.tree_util.keystr(paths[j], simple=True) or "data"
            for j, own in zip(self.gaps, marks, strict=True)
            if own.any()
        ]
        rows = data.index[marks.any(0)].tolist()
        return InputError(
            f"{stage_name(self.i, len(self.stages))} compares or rounds a missing value, which "
            f"would count as False or as a number, in {len(rows):,} rows (the first: "
            f"{listing(rows, 3)}). Those rows have missing {listing(names)}: drop or fill them, or "
            "mask them with jnp.where(jnp.isnan(value), 0, equations)."
        )


def gap_checks(
    stages: Sequence[Stage], starts: Sequence[Tree], traces: Sequence[ClosedJaxpr], rows: Tree
) -> list[GapCheck]:
    return [
        GapCheck(stages, starts, i, gaps, _fillings(traced))
        for i, traced in enumerate(traces)
        if (gaps := _gaps(traced, rows))
    ]
