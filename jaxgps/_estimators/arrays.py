"""Preparing raw arrays on the device, as the frames layer does for a user's table."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows
from jaxgps._core.densities import exposure_units, standardize
from jaxgps._core.linalg import whiten
from jaxgps._estimators import METHODS
from jaxgps._estimators.base import Sample, Spec
from jaxgps._estimators.standardized import dose_grid
from jaxgps._estimators.strata import automatic_count


def whiten_rows(raw: Rows) -> tuple[Rows, Array]:
    """Give each design an intercept and whiten it. Also returns the map back to raw beta."""
    rows, maps = dict(raw), {}
    for name in sorted({"z", "x", "u", "v"} & set(rows)):
        rows[name], maps[name] = whiten(jnp.column_stack([jnp.ones_like(rows["t"]), rows[name]]))
    return rows, maps["x"]


def shared_for(spec: Spec, strata: int | None, rows: Any, c: Any, xp: Any = jnp) -> dict[str, Any]:
    """What the method needs besides its rows. `strata` is None for automatic."""
    if spec.method == "stratified":
        count = strata or automatic_count(spec.family, rows, c, xp)
        return {"strata": xp.asarray(count, xp.int64)}
    return dose_grid(rows["x"], rows["t"], c, xp) if METHODS[spec.method].needs_grid else {}


def sample_for(spec: Spec, strata: int | None, rows: Rows, c: Array) -> Sample:
    t = standardize(spec.density, rows["t"], exposure_units(spec.density, rows["t"], c))
    return Sample(rows | {"t": t}, shared_for(spec, strata, rows | {"t": t}, c))
