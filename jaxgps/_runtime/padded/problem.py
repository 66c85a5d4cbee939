"""An estimator and its sample, and the running of compiled programs on them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxgps._data.rows import Doses
from jaxgps._data.study import Study
from jaxgps._errors import InputError
from jaxgps._inference.bootstrap import Bootstrap, Resamples
from jaxgps._inference.sampling import Sampling, Units
from jaxgps._nuisance.densities import Location, any_dose, exposure_units, standardize
from jaxgps._runtime.batches import index_shape, map_indices
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import Effort, effort_for
from jaxgps._runtime.devices import Device, find_devices
from jaxgps._runtime.memory import aligned_copy
from jaxgps._runtime.padded.shapes import (
    padded,
    padded_sample,
    padded_size,
    padded_targets,
    rounded_up,
)
from jaxgps._runtime.padded.shared_programs import (
    Runner,
    SharedPrograms,
    inactive_marks,
    widened,
    without_inactive,
)
from jaxgps._runtime.settings import own_settings
from jaxgps._runtime.sizing import Size
from jaxgps._stack import programs
from jaxgps._stack.estimator import Estimator, Sample

# A bootstrap of at most this many replicates and rows runs far faster than it compiles.
_USUAL_REPLICATES, _BRIEF_ROWS = 1000, 4096


def _units(sampling: Sampling[np.ndarray], rows: int) -> Units:
    """For so many padded rows. In each stratum, the units that have rows come first."""
    assert sampling.stratum is not None
    unit = np.arange(len(sampling.stratum)) if sampling.cluster is None else sampling.cluster
    stratum, sampled = np.zeros(unit.max() + 1, int), np.zeros(sampling.stratum.max() + 1, int)
    stratum[unit], sampled[sampling.stratum] = sampling.stratum, sampling.sampled
    first, seen = np.cumsum(sampled) - sampled, np.bincount(stratum)
    rank = np.argsort(np.argsort(stratum, kind="stable")) - (np.cumsum(seen) - seen)[stratum]
    size = padded_size(int(sampled.sum()))
    parts: Tree = (
        padded((first[stratum] + rank)[unit].astype(np.int32), rows),
        *(padded(np.repeat(v, sampled).astype(np.int32), size, 0) for v in (first, sampled)),
    )
    return Units(*parts)


def _case_weights(estimator: Estimator, plan: programs.Resampling, index: Array) -> Array:
    return plan.case_weights(index)


def _person_time(study: Study) -> np.ndarray | None:
    """Return each row's time at risk over the mean, or None if all rows have the same.

    A constant is taken to hold for dropouts too, so that it only rescales the curve.
    """
    offset, followed = study.rows.offset, study.with_outcome
    if offset is None or not study.person_time_varies:
        return None
    time_at_risk, relative = np.exp(offset[followed]), np.ones(study.n)
    relative[followed] = time_at_risk / np.average(time_at_risk, weights=study.c[followed])
    return aligned_copy(relative)


@dataclass(frozen=True)
class Problem:
    """Whatever goes in or comes out has the sample's own shapes."""

    estimator: Estimator
    sample: Sample[np.ndarray]
    c: np.ndarray  # the case weights
    units: Location
    sort_keys: Sequence[np.ndarray] = ()  # as the outcome gives them
    devices: Sequence[Device] | None = None  # the fit's; None for JAX's default

    @classmethod
    def of(
        cls, study: Study, estimator: Estimator, own: Tree = None, shared: Tree = None
    ) -> "Problem":
        density, t = estimator.density, study.dose
        units = exposure_units(density, t, study.c, np)
        standard = aligned_copy(standardize(density, t, units, np))
        rows = study.rows._replace(t=standard, dosed=any_dose(density, t), own=own)
        if estimator.standardizes_rates:
            rows = rows._replace(person_time=_person_time(study))
        sample = Sample(rows, study.sampling, shared)
        c, counts = study.c, study.sampling.counts
        if counts is not None:  # solvers take the weights' total for the size of the sample
            c = counts * np.round(c / counts * counts.mean(), 12)
        return cls(estimator, sample, c, units, study.outcome.sort_keys(study))

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def device(self) -> Device:
        return find_devices(self.devices)[0]

    @np.errstate(all="ignore")
    def doses(self, raw: np.ndarray, x: np.ndarray, level: int | None = None) -> Doses[np.ndarray]:
        """As the estimator takes them, given their whitened basis."""
        density = self.estimator.density
        t = np.nan_to_num(standardize(density, raw, self.units, np))
        levels = None if level is None else np.full(len(raw), level, np.int32)
        return Doses(t, x, any_dose(density, raw), levels)

    def with_rows(self, **columns: Tree) -> "Problem":
        return replace(self, sample=self.sample._replace(rows=self.sample.rows._replace(**columns)))

    def on_rows(self, rows: np.ndarray) -> "Problem":
        """Of these alone, as independent rows, for an estimator that does not couple them."""
        some, c = jax.tree.map(
            lambda values: aligned_copy(values[rows]), (self.sample.rows, self.c)
        )
        sample = self.sample._replace(rows=some, sampling=Sampling(weighted=True))
        return replace(self, sample=sample, c=c / c.mean(), sort_keys=())

    def with_shared(self, shared: Tree) -> "Problem":
        return replace(self, sample=self.sample._replace(shared=shared))

    def on(self, device: Device | None = None, effort: Effort = Effort.FULL) -> SharedPrograms:
        """For a single fit and its variances. `effort` is the most that is spent on compiling."""
        return SharedPrograms(self.estimator, self.sample, self.c, device or self.device, effort)

    def run(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """`function(estimator, sample, c, ...)` at the sample's own shape, given the rest."""
        runner = Runner(self.estimator, self.device, effort_for(self.sample.rows.z))
        return lambda *arguments, c=self.c: runner(function, (), self.sample, c, *arguments)

    def allowance(self) -> np.ndarray | None:
        """As `Estimator.allowance`."""
        with own_settings(self.device):
            root = self.estimator.allowance(cast(Sample, self.sample))
        return None if root is None else np.asarray(root)

    def _order(self) -> np.ndarray:
        """By content, so that a seed gives the same replicates in any order of the rows."""
        rows, sampling = self.sample[:2]
        if sampling.cluster is not None:
            return np.arange(self.n)
        if np.diff(rows.t[order := np.argsort(rows.t)]).all():
            return order
        mixture = np.einsum("ij,j->i", rows.z, np.sqrt(np.arange(2, rows.z.shape[1] + 2)))
        others = jax.tree.leaves((rows[1:], self.sort_keys, sampling))
        return np.lexsort([mixture, self.c, *(v for v in others if v.ndim == 1), rows.t])

    def resampling(self, seed: int, dtype: str = "float64") -> programs.Resampling:
        def converted(values: np.ndarray) -> np.ndarray:
            return values.astype(dtype, copy=False) if values.dtype.kind == "f" else values

        order, size = self._order(), padded_size(self.n)
        rows, sampling, c = jax.tree.map(
            lambda values: values.take(order, axis=0), (*self.sample[:2], self.c)
        )
        whole = padded_sample(self.sample._replace(rows=rows, sampling=sampling), c, size)
        sample, c, key = jax.tree.map(converted, (*whole, np.asarray(seed, np.uint64)))
        stratified = sampling.stratum is not None and sampling.replicates is None
        if stratified and sampling.counts is not None and sampling.cluster is None:
            if sampling.stratum.any():
                raise InputError(
                    "Within design strata, a bootstrap draws people one by one, and the frequency "
                    "weights count too many for that. Leave variance out."
                )
            stratified = False  # independent draws suit a domain as they are
        units = _units(sampling, size) if stratified else None
        return programs.Resampling(sample, c, key, units)

    def case_weights(self, seed: int) -> Callable[[int], np.ndarray]:
        """Those of any replicate, by its number, for the rows as they stand."""
        plan, back = self.resampling(seed), np.argsort(self._order())
        runner = Runner(self.estimator, find_devices(None)[0], Effort.LEAST)
        return lambda index: runner(_case_weights, (), plan, np.asarray(index))[back]

    def _over_replicates(
        self,
        function: Callable[..., Tree],
        arguments: Tree,
        count: int,
        devices: list[Device],
        batch_size: int | None = None,
    ) -> Callable[[bool | None], Tree]:
        """Start compiling, and return the work as a function of `progress`."""
        n, p, k = padded_size(self.n), self.sample.rows.z.shape[1], self.sample.rows.x.shape[1]
        estimator = self.estimator.for_rows(n)
        size = Size.for_tasks(devices[0], batch_size, estimator.numbers_per_refit(n, p, k), count)
        effort = Effort.SOME if self._is_brief(count) else Effort.ONE_CORE

        def program_on(device: Device, size: Size) -> Callable[..., Tree]:
            runner = Runner(estimator, device, effort)
            return runner.bound(runner.start(function, (), arguments, index_shape(size), size=size))

        if not size.layout.on_card:  # where the size is settled already
            started = {device: program_on(device, size) for device in devices}
            return functools.partial(
                map_indices, lambda device, _: started[device], arguments, count, devices, size
            )
        return functools.partial(map_indices, program_on, arguments, count, devices, size)

    def _is_brief(self, replicates: int) -> bool:
        return replicates <= _USUAL_REPLICATES and self.n <= _BRIEF_ROWS

    def start_bootstrap(self, how: Resamples, devices: list[Device]) -> Callable[[], Bootstrap]:
        plan: Tree = self.resampling(how.seed, how.precision)
        if self._is_brief(how.replicates):
            columns = rounded_up(plan.sample.rows.z.shape[1], 8)
            plan = plan._replace(sample=widened(self.estimator, plan.sample, columns))
        work = self._over_replicates(programs.refit, plan, how.replicates, devices, how.batch_size)

        def finish() -> Bootstrap:
            theta, status = work(how.progress)
            theta = without_inactive(theta, inactive_marks(self.estimator, plan.sample))
            theta = jax.tree.map(lambda v: v.astype(np.float64), theta)
            return Bootstrap(how.seed, theta, status, self.sample.sampling.scales)

        return finish

    def replicate_curves(self, bootstrap: Bootstrap) -> Callable[[Tree], np.ndarray]:
        """`Estimator.curve` in each replicate that was fitted, along a first axis."""
        plan, count = self.resampling(bootstrap.seed), len(bootstrap.status)

        def curves(at: Tree) -> np.ndarray:
            at, doses = padded_targets(at) if isinstance(at, Doses) else (at, None)
            arguments, devices = (plan, bootstrap.theta, at), find_devices(self.devices)
            work = self._over_replicates(programs.replicate_curves, arguments, count, devices)
            return work(False)[bootstrap.fitted, :doses]

        return curves
