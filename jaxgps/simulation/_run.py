"""`simulation.run`."""

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._api.options import (
    MOST_SEED,
    require_known,
    showing_options,
    those_given,
)
from jaxgps._errors import InputError, one_of, warn, whole_number
from jaxgps._methods.estimation import Choices
from jaxgps._methods.failures import REASONS
from jaxgps._methods.leverage import corrected_if_needed
from jaxgps._methods.registry import COMPARED
from jaxgps._numerics.status import Status
from jaxgps._outcomes.glm.families import FAMILIES, GAUSSIAN
from jaxgps._runtime.batches import concatenate, in_parallel
from jaxgps._runtime.devices import DeviceChoice, find_devices
from jaxgps._runtime.progress import progress_bar
from jaxgps.simulation._cluster import on_cluster
from jaxgps.simulation._criteria import criteria
from jaxgps.simulation._engine import Chunks, Plan, run_task
from jaxgps.simulation._methods import choices_for, named_methods
from jaxgps.simulation._own import OWN_FAILURE, OwnEstimator
from jaxgps.simulation._scenarios import (
    MAIN,
    REFERENCE,
    Design,
    Scenario,
    Source,
    as_source,
    draw_one,
)
from jaxgps.simulation._store import Store, configuration, holds, traces

_MOST_DATASETS = 10**8


@showing_options(data=False)
def run(
    scenarios: Iterable[Scenario | Design] | Scenario | Design,
    methods: Sequence[str] | Mapping[str, Any] = COMPARED,
    *,
    datasets: int = 1000,
    reference_datasets: int = 10_000,
    replicates: int | None = None,
    seed: int = 0,
    family: str = "gaussian",
    return_estimates: bool = False,
    folder: str | os.PathLike[str] | None = None,
    client: Any = None,
    device: DeviceChoice = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Measure how well methods estimate a known curve.

    Data set i depends on the seed and i alone, so scenarios and methods share their random draws.

    Args:
        scenarios: `Scenario`s of the paper's design, or `Design`s of your own.
        methods: Labels such as "weighted/linearized". By default those of `compare`. Or a dict,
            whose keys fill the column "method". Each value is a label, a dict such as
            {"method": "weighted", "trim": 0.99}, or your own estimator: a JAX function of the
            generator's dict for one data set. It returns anything with `params`, in the order of
            the truth, and `covariance`. A `status` other than 0, or a NaN, is a failure.
        datasets: Data sets on which every method gives an estimate and a standard error.
        reference_datasets: Further, independent ones that give the estimates' true spread. With 0,
            the first set is used for that too.
        replicates: Bootstrap resamples in each data set (default 200).
        family: As in `fit`, like the methods' own options, such as `strata` and `trim`. Each goes
            to the methods to which it applies.
        return_estimates: Also return every data set's estimates and standard errors.
        folder: Where to save finished chunks. The same call resumes from them.
        client: A Dask client, whose workers then run the chunks.
        device: As in `fit`.
        batch_size: Data sets, or resamples, fitted at once. The default suits the device.
        progress: As in `fit`.

    Returns:
        A row for each scenario, method, variance and term, with the scenario's fields; `bias`,
        `rmse`, `variability_ratio` and `coverage`, each with its Monte Carlo error (`bias_mcse`
        and so on); `mean_se` and `empirical_sd`; and the counts `failed`, `failed_reference` and
        `failed_replicates`. With `return_estimates`, that frame and a second one.

    Raises:
        InputError: If a scenario, method or option cannot be used, or `folder` holds another study.

    Examples:
        Confounding biases the naive slope.

        >>> scenario = jaxgps.simulation.Scenario(n=200, alpha=(1,), covariances=(0.8,))
        >>> study = jaxgps.simulation.run(scenario, ["naive"], datasets=50, reference_datasets=0)
        >>> study.set_index("term").loc[["t"], ["bias", "coverage"]].round(1)
              bias  coverage
        term
        t      0.2       0.0
    """
    listed = scenarios if isinstance(scenarios, Iterable) else [scenarios]
    named = named_methods(methods)
    sources = [as_source(each, any(callable(entry) for _, entry in named)) for each in listed]
    if not sources:
        raise InputError("scenarios is empty. Give at least one, such as Scenario(n=1000).")
    if client is not None and device is not None:
        raise InputError("device does not apply with a client: each worker uses its own.")
    if reference_datasets != 0:
        whole_number("reference_datasets (unless 0)", reference_datasets, 2, _MOST_DATASETS)
    require_known(options, run, data=False)
    given = those_given(replicates=replicates, **options)
    given |= {} if one_of("family", family, FAMILIES) == GAUSSIAN.name else {"family": family}
    plan = Plan(
        sources,
        [choices_for(source, named, given) for source in sources],
        whole_number("datasets", datasets, 2, _MOST_DATASETS),
        int(reference_datasets),
        whole_number("seed", seed, 0, MOST_SEED),
        None if batch_size is None else whole_number("batch_size", batch_size, 1, 2**16),
    )
    # A folder that 0.1.0 began has variances without the correction for clusters, and goes on so.
    if folder is None or not holds(folder, configuration(plan)):
        plan = _with_corrections(plan)
    store = None if folder is None else Store(folder, configuration(plan), traces(plan))
    done = _run_chunks(plan, store, client, device, progress)
    summary, estimates = _tabulate(plan, [name for name, _ in named], done, return_estimates)
    if failed := summary.query("failed + failed_reference > 0").shape[0]:
        warn(
            f"Some fits failed in {failed} of {len(summary)} rows, whose criteria rest on the "
            "other data sets. See the columns failed and failed_reference."
        )
    return (summary, estimates) if return_estimates else summary


def _run_chunks(
    plan: Plan, store: Store | None, client: Any, device: DeviceChoice, progress: bool | None
) -> Chunks:
    done: Chunks = {}
    if store is not None:
        chunks = (chunk for task in plan.tasks for chunk in task)
        done = {chunk: saved for chunk in chunks if (saved := store.load(chunk)) is not None}
    # A task that is partly done runs whole, so that it rounds as it would have.
    pending = [task for task in plan.tasks if not done.keys() >= set(task)]
    if client is None:
        finished = in_parallel(functools.partial(run_task, plan), pending, find_devices(device))
    else:
        finished = on_cluster(client, plan, pending)
    with progress_bar(sum(map(len, pending)), "chunk", progress) as advance:
        for found in finished:
            for chunk in found.keys() - done.keys():
                done[chunk] = found[chunk]
                if store is not None:
                    store.save(chunk, found[chunk])
            advance(len(found))
    return done


def _gather(done: Chunks, scenario: int, role: int, count: int) -> dict[str, np.ndarray]:
    return concatenate([done[key] for key in sorted(done) if key[:2] == (scenario, role)], count)


def _degrees_of_freedom(source: Source, seed: int) -> float:
    """Those of `fit` on the first data set."""
    if "cluster" not in source.shapes:
        return np.inf
    drawn = draw_one(source, seed, 0)
    present = drawn.get("sample_weights", np.ones(len(drawn["t"]))) > 0
    return len(np.unique(drawn["cluster"][present])) - 1


def _with_corrections(plan: Plan) -> Plan:
    """Corrected for leverage wherever `fit` would be."""
    choices = []
    for source, listed in zip(plan.sources, plan.choices, strict=True):
        count, n = _degrees_of_freedom(source, plan.seed) + 1, source.shapes["t"][0]
        choices.append(
            [
                replace(
                    each,
                    method=corrected_if_needed(
                        each.method, each.variance, each.outcome.model, count, n
                    ),
                )
                if isinstance(each, Choices)
                else each
                for each in listed
            ]
        )
    return replace(plan, choices=choices)


def _names(choices: Choices | OwnEstimator, name: str | None) -> dict[str, str | None]:
    if isinstance(choices, OwnEstimator):
        return {"method": name, "variance": "own"}
    return {"method": choices.method.name if name is None else name, "variance": choices.variance}


def _reason(status: int, choices: Choices | OwnEstimator) -> str:
    if isinstance(choices, OwnEstimator) and status:
        return "a status other than 0" if status == OWN_FAILURE else "NaN or infinity"
    return REASONS.get(Status(status), "")


def _tabulate(
    plan: Plan, given_names: list[str | None], done: Chunks, detailed: bool
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    summary, details = [], []
    for number, source in enumerate(plan.sources):
        df = _degrees_of_freedom(source, plan.seed)
        main = reference = _gather(done, number, MAIN, plan.datasets)
        if plan.reference_datasets:
            reference = _gather(done, number, REFERENCE, plan.reference_datasets)
        for m, choices in enumerate(plan.choices[number]):
            fitted, usable = main["status"][:, m] == 0, reference["status"][:, m] == 0
            counts = {
                "failed": int((~fitted).sum()),
                "failed_reference": int((~usable).sum()),
                "failed_replicates": int(main["failed_replicates"][:, m].sum()),
            }
            for j, (term, truth) in enumerate(source.truth.items()):
                estimates, se = main["estimate"][:, m, j], main["se"][:, m, j]
                names = _names(choices, given_names[m]) | {"term": term}
                found = criteria(
                    estimates[fitted] - truth, se[fitted], reference["estimate"][usable, m, j], df
                )
                labels = {"scenario": number, **source.fields, **names, "truth": truth}
                summary.append(labels | found | counts)
                if detailed:
                    columns = {
                        "dataset": np.arange(plan.datasets),
                        "estimate": np.where(fitted, estimates, np.nan),
                        "se": np.where(fitted, se, np.nan),
                        "failure": [_reason(code, choices) for code in main["status"][:, m]],
                    }
                    scalars = {k: v for k, v in labels.items() if not isinstance(v, tuple)}
                    details.append(pd.DataFrame(scalars | columns))
    return pd.DataFrame(summary), pd.concat(details, ignore_index=True) if detailed else None
