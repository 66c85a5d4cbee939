"""`m_estimate`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgps._api.options import check_resamples, those_given
from jaxgps._api.own_equations import as_stages, check_shapes, explain_stack
from jaxgps._core.linearize import RowFunction, flatten
from jaxgps._core.sampling import in_rounds, substream
from jaxgps._core.stages import analyse_stages, merge, solve_stages, split
from jaxgps._errors import InputError, noting, one_of, warn, whole_number
from jaxgps._frames.own_data import OwnData, own_data
from jaxgps._methods.failures import bootstrap_failures
from jaxgps._results.m_fit import MFit
from jaxgps._results.parameter_labels import layout_of
from jaxgps._results.solved_stack import Stack, whole_view
from jaxgps._runtime.batches import map_indices
from jaxgps._runtime.bootstrap import Bootstrap, Resamples
from jaxgps._runtime.compiling import Effort, effort_for, unshared
from jaxgps._runtime.devices import Device, DeviceChoice, batch_size_for, find_devices
from jaxgps._runtime.tracing import is_traced, require_x64


class TracedMFit(NamedTuple):
    """What `m_estimate` returns under jit, vmap or grad, where it cannot raise."""

    params: Any
    bse: Any
    ok: Array  # if False, params and bse are NaN


def m_estimate(
    psi: Callable[[Any, Any], Any] | Sequence[Callable[[Any, Any], Any]],
    init: Any,
    data: Any,
    *,
    variance: str = "linearized",
    cluster: Any = None,
    sample_weights: Any = None,
    ddof: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    device: DeviceChoice = None,
) -> Any:
    """Solve Σ psi(theta, row) = 0, with the covariance bread⁻¹·meat·bread⁻ᵀ / (n − 1).

    Args:
        psi: A JAX function of the parameters and one row that returns a pytree shaped like the
            parameters. Or a list of such stages, solved in order: each sees its own parameters and
            the earlier ones in one dict, and returns the equations for its own.
        init: Starting values, such as {"mean": 0.0}. For stages, a list of dicts.
        data: A frame, or any pytree of arrays whose first axis is the row.
        variance: "linearized" or "bootstrap".
        cluster: As in `fit`, like `sample_weights`, `replicates`, `seed`, `batch_size`, `progress`
            and `device`.
        ddof: 1 (the default) for the paper's factor n/(n − 1), or G/(G − 1) with clusters. 0 leaves
            it out, as delicatessen and statsmodels' HC0 do.

    Returns:
        An `MFit`. If the data are traced by your own jit, vmap or grad (with x64 on), a named
        tuple of `params`, `bse` and `ok` instead, which is differentiable in the data.
    """
    resampled = one_of("variance", variance, ("linearized", "bootstrap")) == "bootstrap"
    given = those_given(replicates=replicates, seed=seed, batch_size=batch_size, progress=progress)
    if unused := list(those_given(ddof=ddof) if resampled else given):
        raise InputError(f"{unused[0]} does not apply to variance={variance!r}. Leave it out.")
    how, ddof = check_resamples(given), whole_number("ddof", 1 if ddof is None else ddof, 0, 1)
    devices = find_devices(device)
    if is_traced((data, init)):
        require_x64()

    with jax.enable_x64(True), noting() as notes:
        stages, starts = as_stages(psi, init)
        own = own_data(data, cluster, sample_weights)
        check_shapes(stages, starts, own)
        layout = layout_of(merge(starts))
        analyse = unshared(
            functools.partial(analyse_stages, stages), devices[0], effort_for(own.rows)
        )
        with jax.default_device(devices[0]):
            found = analyse(starts, own.rows, own.c, own.sampling)
        units = own.sampling.units(len(own.c))
        covariance = found["covariance"] * ((units - 1) / (units - ddof))
        if is_traced(found):
            if resampled:
                raise InputError("A bootstrap cannot run under jit, vmap or grad. Leave it out.")
            ok = found["status"] == 0
            poison = jnp.where(ok, 1, jnp.nan)
            errors = jnp.sqrt(jnp.diagonal(covariance))
            return TracedMFit(
                layout.tree(flatten(found["theta"]) * poison), layout.tree(errors * poison), ok
            )
        found = jax.device_get(found)
        if found["status"]:
            raise explain_stack(stages, starts, own, layout, found)
        parts = tuple(split(found["theta"], starts))
        bootstrap = _bootstrap(stages, parts, own, how, devices) if resampled else None
        theta, covariance = np.asarray(flatten(found["theta"])), np.asarray(covariance)
    numbers = theta, found["influence"], found["bread"], covariance
    stack = Stack(stages, parts, layout, own, *numbers, bootstrap, tuple(notes))
    return MFit(whole_view(stack))


def _bootstrap(
    stages: Sequence[RowFunction],
    parts: Sequence[Any],
    own: OwnData,
    how: Resamples,
    devices: list[Device],
) -> Bootstrap:
    def refit(arguments: Any, indices: Array) -> tuple[Array, Array]:
        rows, c, sampling, seed = arguments

        def one(index: Array) -> tuple[Array, Array]:
            counts = sampling.resample(substream(seed, index), c)
            theta, status = solve_stages(stages, parts, rows, counts)
            return flatten(theta), status

        return in_rounds(one, indices)

    size = sum(np.size(leaf) for leaf in jax.tree.leaves(parts))
    numbers = len(own.c) + min(len(own.c), 4096) * size**2
    batch_size = how.batch_size or batch_size_for(devices[0], numbers, how.replicates)
    arguments = (own.rows, own.c, own.sampling, np.uint64(how.seed))
    programs = dict.fromkeys(devices, unshared(refit, devices[0], Effort.ONE_CORE))
    draws, status = map_indices(programs, arguments, how.replicates, batch_size, how.progress)
    for note in bootstrap_failures(status):
        warn(note)
    return Bootstrap(how.seed, {"flat": draws}, status)
