"""M-estimation of a user's own equations (Stefanski and Boos 2002, Am Stat 56:29).

The bread comes from autodiff. This module checks the arguments, chooses how much of the solver to
compile, and runs the bootstrap.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxgps._api.options import check_resamples, those_given
from jaxgps._data.allowed import LONE_CLUSTERS, read_allowed
from jaxgps._errors import InputError, noting, one_of, warn, whole_number
from jaxgps._inference.bootstrap import Bootstrap, Resamples
from jaxgps._inference.current_sample import CurrentSample
from jaxgps._inference.linearize import flatten
from jaxgps._inference.sampling import Sampling, substream
from jaxgps._mestimation.closures import inspect_stage
from jaxgps._mestimation.data import OwnData, own_data
from jaxgps._mestimation.equations import as_stages, check_shapes, stage_name
from jaxgps._mestimation.failures import explain_failure, warn_if_unreliable
from jaxgps._mestimation.leverage import check_leverage
from jaxgps._mestimation.m_fit import MFit
from jaxgps._mestimation.missing import gap_checks
from jaxgps._mestimation.solved_stack import Stack, StageFit, program_for, whole_view
from jaxgps._mestimation.solver.roots import BROAD_SUPPORT
from jaxgps._mestimation.solver.solving import Analysed, Fallbacks, analyse_stages
from jaxgps._mestimation.solver.stage import Stage, merge, split
from jaxgps._mestimation.traced import TracedMFit, in_one_attempt
from jaxgps._methods.failures import bootstrap_failures
from jaxgps._results.parameter_labels import layout_of
from jaxgps._runtime.batches import in_rounds, map_indices
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import Effort, unshared
from jaxgps._runtime.devices import Device, DeviceChoice, find_devices
from jaxgps._runtime.layouts import CACHE
from jaxgps._runtime.pure import on_any_mesh
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.sizing import Size
from jaxgps._runtime.tracing import (
    is_traced,
    require_x64,
    under_transformation,
    without_derivatives,
)


def m_estimate(
    psi: Callable[..., Tree] | Sequence[Callable[..., Tree]],
    init: Tree,
    data: Any,
    *,
    whole_sample: bool | Sequence[bool] = False,
    variance: str = "linearized",
    cluster: Any = None,
    sample_weights: Any = None,
    ddof: int | None = None,
    allow: str | Sequence[str] | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    device: DeviceChoice = None,
) -> Any:
    """Solve Σ psi(theta, row) = 0, with the covariance bread⁻¹·meat·bread⁻ᵀ / (n − 1).

    Equations that jump as the parameters move, such as a quantile's, are differentiated over a
    window. More equations than parameters are solved by two-step GMM.

    Args:
        psi: A JAX function of the parameters and one row that returns a pytree shaped like the
            parameters. Or a list of such stages, solved in order: each sees its own parameters and
            the earlier ones in one dict, and returns the equations for its own.
        init: Starting values, such as {"mean": 0.0}. For stages, a list of dicts.
        data: A frame, or any pytree of arrays whose first axis is the row. Series and frames in
            it that have the same labels are paired by them.
        whole_sample: True for equations in which rows read each other, such as a Cox score. They
            are written `psi(theta, data, weights)` and return sums over all rows, with the case
            weights in every sum. For stages, a list may give one flag for each.
        variance: "linearized" or "bootstrap".
        cluster: As in `fit`, like `sample_weights`, `replicates`, `seed`, `batch_size`, `progress`
            and `device`. Intervals and p-values are then Student's, on clusters − 1 degrees of
            freedom.
        ddof: 1 (the default) for the paper's factor n/(n − 1), or G/(G − 1) with clusters. 0 leaves
            it out, as delicatessen and statsmodels' HC0 do.
        allow: "lone_clusters" goes on, with a warning, where one or two clusters alone determine a
            parameter. Under your own jit, vmap or grad there is no such check.

    Returns:
        An `MFit`. Under your own jit, vmap or grad (with x64 on), a named tuple of `params`, `bse`
        and `ok` instead, which also has `covariance` and `influence`. It is differentiable in the
        data and the weights, and those and the clusters may be traced.

    Raises:
        InputError: If an argument is malformed, or `psi` cannot be traced, returns the wrong
            shapes, indexes out of range, or reads a missing value without masking it; or if one or
            two clusters alone determine a parameter.
        EstimationError: If no usable solution is found. The message gives the likely cause.

    Examples:
        A mean and a variance:

        >>> def psi(theta, y):
        ...     error = y - theta["mean"]
        ...     return {"mean": error, "variance": error**2 - theta["variance"]}
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> fit = jaxgps.m_estimate(psi, {"mean": 0.0, "variance": 1.0}, y)
        >>> fit.to_frame()[["estimate", "se"]].round(2)
                  estimate    se
        term
        mean           4.0  1.78
        variance       9.5  5.48
    """
    resampled = one_of("variance", variance, ("linearized", "bootstrap")) == "bootstrap"
    given = those_given(replicates=replicates, seed=seed, batch_size=batch_size, progress=progress)
    if unused := list(those_given(ddof=ddof) if resampled else given):
        raise InputError(f"{unused[0]} does not apply to variance={variance!r}. Leave it out.")
    how, ddof = check_resamples(given), whole_number("ddof", 1 if ddof is None else ddof, 0, 1)
    allowed, devices = bool(read_allowed(allow, [LONE_CLUSTERS])), find_devices(device)
    had_x64 = jax.enable_x64.value
    if is_traced((data, init, cluster, sample_weights)):
        require_x64()
    with own_settings(devices[0]), noting() as notes:
        written, starts = as_stages(psi, init, whole_sample)
        own = own_data(data, cluster, sample_weights)
        sample = CurrentSample(own.present, own.rows)
        with sample.entered():
            shapes, layout = check_shapes(written, starts, own), layout_of(merge(starts))
            traces = [stage.traced(starts, i, own.rows) for i, stage in enumerate(written)]
            stages = tuple(
                inspect_stage(stage, stage_name(i, len(written)), traces[i], own)
                for i, stage in enumerate(written)
            )
            closed = [each.consts for each in traces]
            if is_traced(closed):
                require_x64(had_x64)
            if under_transformation((starts, own.rows, own.c, own.sampling, closed)):
                if resampled:
                    raise InputError(
                        "A bootstrap cannot run under jit, vmap or grad. Leave it out."
                    )
                return _traced(stages, traces, sample, starts, own, ddof, devices[0])
            stages = tuple(stage.frozen(starts, i, own.rows) for i, stage in enumerate(stages))
        stages, found = _analyse(stages, traces, starts, own, devices[0])
        units = own.sampling.units(len(own.c))
        covariance = found.covariance * ((units - 1) / (units - ddof))
        if found.status:
            raise explain_failure(stages, starts, own, layout, found, shapes)
        warn_if_unreliable(stages, starts, own, found)
        parts = tuple(split(found.theta, starts))
        fits = tuple(map(StageFit.of, found.stages))
        theta = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found.theta)])
        influence, bread, variances = map(np.asarray, (found.influence, found.bread, covariance))
        stack = Stack(stages, fits, parts, layout, own, theta, influence, bread, variances, None)
        stack = dataclasses.replace(stack, device=devices[0])
        check_leverage(stack, [np.asarray(each.inverse_bread) for each in found.stages], allowed)
        bootstrap = _bootstrap(stack, how, devices) if resampled else None
    return MFit(whole_view(dataclasses.replace(stack, bootstrap=bootstrap, notes=tuple(notes))))


def _traced(
    stages: tuple[Stage, ...],
    traces: Sequence[ClosedJaxpr],
    sample: CurrentSample,
    starts: Sequence[Tree],
    own: OwnData,
    ddof: int,
    device: Device,
) -> TracedMFit:
    c, sampling = cast(tuple[Array, Sampling], (own.c, own.sampling))
    attempt = functools.partial(
        on_any_mesh, functools.partial(in_one_attempt, stages, traces, sample)
    )
    found = program_for(attempt, stages, own, device)(starts, own.rows, c, sampling)
    units = sampling.count(c)
    covariance = found.covariance * ((units - 1) / (units - ddof))
    return TracedMFit.of(found, layout_of(merge(starts)), covariance, c)


def _analyse(
    stages: tuple[Stage, ...],
    traces: Sequence[ClosedJaxpr],
    starts: Sequence[Tree],
    own: OwnData,
    device: Device,
) -> tuple[tuple[Stage, ...], Analysed]:
    """Begin with the program that compiles fastest, and add only what the equations need."""

    def run(fallbacks: Fallbacks) -> Analysed:
        analyse = functools.partial(analyse_stages, stages, fallbacks=fallbacks)
        return program_for(analyse, stages, own, device)(starts, own.rows, own.c, own.sampling)

    fallbacks = Fallbacks(restarts=False, smoothing=False, zero_crossing=False)
    while True:
        with without_derivatives():
            found = jax.device_get(run(fallbacks))
        further = _escalate(fallbacks, stages, found)
        undefined = any(np.isnan(each.jacobian).any() for each in found.stages)
        if undefined and not stages[0].guarded:
            stages = tuple(dataclasses.replace(stage, guarded=True) for stage in stages)
        elif further == fallbacks:
            break
        fallbacks = further
    for check in gap_checks(stages, starts, traces, own.rows):
        end = np.nan_to_num(flatten(found.theta))
        marks = np.asarray(program_for(check, stages, own, device)(end, own.rows, own.c))
        if marks.any():
            raise check.error(marks, own)
    return stages, found


def _escalate(fallbacks: Fallbacks, stages: Sequence[Stage], found: Analysed) -> Fallbacks:
    """What else to try, in view of how the stages fared."""
    further = fallbacks
    for stage, each in zip(stages, found.stages, strict=True):
        if each.out_of_range or each.on_point_mass or np.isinf(each.zero_weight_effect):
            break
        further = further._replace(smoothing=further.smoothing or bool(each.jumps.where.any()))
        if each.status or (each.support.share < BROAD_SUPPORT and not each.crossed):
            # Steps leave the Jacobian singular. Otherwise a poor start is the likelier cause.
            flat = not each.regular and np.isfinite(each.jacobian).all()
            if (
                stage.may_jump
                and each.status
                and not fallbacks.zero_crossing
                and (flat or fallbacks.restarts)
            ):
                further = further._replace(smoothing=True, zero_crossing=True)
            else:
                further = further._replace(restarts=True)
        if each.status:
            break  # what follows from a failure says nothing
    return further


def _bootstrap(stack: Stack, how: Resamples, devices: list[Device]) -> Bootstrap:
    def refit(
        arguments: tuple[Tree, Array, Sampling, Array], indices: Array
    ) -> tuple[Array, Array]:
        rows, c, sampling, seed = arguments

        def one(index: Array) -> tuple[Array, Array]:
            theta, status = stack.refit(rows, sampling.resample(substream(seed, index), c))
            return flatten(theta), status

        return in_rounds(one, indices)

    data, n, k = stack.data, len(stack.data.c), len(stack.theta)
    numbers = n + min(n, CACHE.rows) * k**2  # the weights, and a block of rows' Jacobians
    if any(stage.whole_sample for stage in stack.stages):
        numbers = n**2 * k  # it may compare every pair of rows
    draws, status = map_indices(
        lambda device, size: unshared(refit, device, Effort.ONE_CORE, size),
        (data.rows, data.c, data.sampling, np.uint64(how.seed)),
        how.replicates,
        devices,
        Size.for_tasks(devices[0], how.batch_size, numbers, how.replicates),
        how.progress,
    )
    for note in bootstrap_failures(status):
        warn(note)
    return Bootstrap(how.seed, {"flat": draws}, status)
