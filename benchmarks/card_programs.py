"""One program of each kind, as the package would size and compile it for a card.

Each function takes a number of rows, which have ten covariates.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np
from probes import curved
from timing import EXPOSURE
from virtual_card import Census, as_the_device, census

import jaxgps
from jaxgps import core, simulation
from jaxgps._inference.bootstrap import Resamples
from jaxgps._runtime import batches, passes
from jaxgps._runtime.devices import find_devices
from jaxgps._runtime.padded import problem as problems
from jaxgps._runtime.sizing import Size, within_memory

GIGABYTES = 16


class Counted(NamedTuple):
    census: Census
    at_once: int = 1  # refits or data sets


def pure(function: Callable[..., Any], n: int) -> Counted:
    return Counted(census(function, (n, 10), (n,), (n,)))


def own_equations(z: Any, t: Any, y: Any) -> Any:
    """A logistic regression, by `m_estimate`."""

    def score(beta: Any, row: dict[str, Any]) -> Any:
        return row["x"] * (row["y"] - 1 / (1 + jnp.exp(-row["x"] @ beta)))

    data = {"x": jnp.column_stack([jnp.ones_like(t), t, z]), "y": y}
    return jaxgps.m_estimate(score, jnp.zeros(z.shape[1] + 2), data).covariance


@functools.lru_cache(1)
def _problem(method: str, n: int, family: str = "gaussian") -> problems.Problem:
    """From a fit on the host."""
    data = simulation.draw(simulation.Scenario(n))
    if family == "binomial":
        data["y"] = data.y > data.y.median()
    with warnings.catch_warnings(action="ignore", category=jaxgps.JaxgpsWarning):
        fit = jaxgps.fit(data, "y ~ t", EXPOSURE, method=method, family=family, check=False)
    return fit._record.analyses[0].problem


def fit(method: str, n: int, family: str = "gaussian") -> Counted:
    """`jaxgps.fit`'s estimate and its variance."""
    problem = _problem(method, n, family)
    with as_the_device(GIGABYTES) as called:
        programs = problem.on()
        programs.variance_of("linearized", programs.solve().theta)
    return Counted(Census.in_turn(called))


def refits(method: str, n: int, gigabytes: float = GIGABYTES) -> Counted:
    """One batch of a bootstrap."""
    problem = _problem(method, n)
    with (
        as_the_device(gigabytes) as called,
        mock.patch.object(batches, "index_shape", wraps=batches.index_shape) as shaped,
    ):
        problem.start_bootstrap(Resamples(1000, 0, progress=False), find_devices(None))()
    return Counted(Census.in_turn(called), shaped.call_args.args[0].batch)


def monte_carlo(method: str, n: int) -> Counted:
    """Drawing one batch of the paper's data sets, and fitting them with their variance."""
    with as_the_device(GIGABYTES) as called, warnings.catch_warnings(action="ignore"):
        options = {"datasets": 128, "reference_datasets": 0, "progress": False}
        simulation.run(simulation.Scenario(n), [method], **options)
    return Counted(Census.in_turn(called), 128)


def smooth_passes(n: int) -> Counted:
    """Each kind of pass of `s(t)` once, at the widths of a fit on 30,000 rows."""
    (data, exposure), kinds, run = curved(30_000, 10, "gaussian"), {}, passes.Pass.run

    def noted(own: passes.Pass, *by_row: np.ndarray) -> list[np.ndarray]:
        kinds[own.kernel] = own
        return run(own, *by_row)

    with mock.patch.object(passes.Pass, "run", noted), warnings.catch_warnings(action="ignore"):
        jaxgps.fit(data, "y ~ s(t)", exposure)
    device, each = find_devices(None)[0], []
    for own in kinds.values():
        with as_the_device(GIGABYTES) as called:
            compiled = functools.partial(own._replace(n=n)._compiled, device)
            of_block, rows = within_memory(compiled, Size.for_one(device))
            of_block(slice(0, 1))
        each += called * -(-n // rows)
    return Counted(Census.in_turn(each))


MILLION = 10**6
# The work, how to count it, and the rows that the table shows.
KINDS: dict[str, tuple[Callable[[int], Counted], tuple[int, ...]]] = {
    "`core.weighted`": (functools.partial(pure, core.weighted), (1000, 2 * MILLION)),
    "`core.stratified`": (functools.partial(pure, core.stratified), (1000, 2 * MILLION)),
    "Weighted `fit`": (functools.partial(fit, "weighted"), (2 * MILLION, 10 * MILLION)),
    "Stratified `fit`": (functools.partial(fit, "stratified"), (2 * MILLION, 10 * MILLION)),
    "Weighted refits": (functools.partial(refits, "weighted"), (1000, MILLION)),
    "Stratified refits": (functools.partial(refits, "stratified"), (1000, MILLION)),
    "Weighted Monte Carlo": (functools.partial(monte_carlo, "weighted"), (1000,)),
    "Stratified Monte Carlo": (functools.partial(monte_carlo, "stratified"), (1000,)),
    "Balanced logistic `fit`*": (
        functools.partial(fit, "balanced", family="binomial"),
        (100_000, MILLION),
    ),
    "A logistic `m_estimate`*": (functools.partial(pure, own_equations), (100_000, MILLION)),
    "The passes of `s(t)`, each once": (smooth_passes, (100_000, MILLION)),
}
