"""An estimator and its sample, and the running of compiled programs on them."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgps._data.rows import Doses
from jaxgps._inference.bootstrap import Bootstrap, Resamples
from jaxgps._inference.sampling import Units
from jaxgps._nuisance.densities import any_dose, standardize
from jaxgps._runtime.batches import index_shape, map_indices
from jaxgps._runtime.compiling import Effort, effort_for
from jaxgps._runtime.devices import Device, batch_size_for, find_devices
from jaxgps._runtime.padded.shapes import padded, padded_size, rounded_up
from jaxgps._runtime.padded.shared_programs import (
    Runner,
    SharedPrograms,
    widened,
    without_spare,
)
from jaxgps._stack import programs
from jaxgps._stack.estimator import Estimator

_USUAL_REPLICATES, _BRIEF_ROWS = 1000, 4096


def _units(sampling: Any, n: int) -> Units:
    """In each stratum, the units that have rows come first."""
    unit = np.arange(n) if sampling.cluster is None else sampling.cluster[:n]
    stratum, sampled = np.zeros(unit.max() + 1, int), np.zeros(sampling.stratum.max() + 1, int)
    stratum[unit], sampled[sampling.stratum] = sampling.stratum[:n], sampling.sampled
    first, seen = np.cumsum(sampled) - sampled, np.bincount(stratum)
    rank = np.argsort(np.argsort(stratum, kind="stable")) - (np.cumsum(seen) - seen)[stratum]
    size = padded_size(int(sampled.sum()))
    parts: Any = (
        padded((first[stratum] + rank)[unit].astype(np.int32), len(sampling.stratum)),
        *(padded(np.repeat(v, sampled).astype(np.int32), size, 0) for v in (first, sampled)),
    )
    return Units(*parts)


@dataclass(frozen=True)
class Problem:
    """Arrays are NumPy's, with the n real rows before the padding."""

    estimator: Estimator
    sample: Any  # a `Sample`
    c: np.ndarray
    n: int
    units: tuple[float, float]  # the shift and scale that standardized the exposure

    @np.errstate(all="ignore")
    def doses(self, raw: np.ndarray, x: Any, level: int | None = None) -> Doses:
        """As the estimator takes them, given their whitened basis."""
        model = self.estimator.density
        t: Any = np.nan_to_num(standardize(model, raw, self.units, np))
        levels: Any = None if level is None else np.full(len(raw), level, np.int32)
        return Doses(t, x, any_dose(model, raw), levels)

    def having(self, **parts: Any) -> "Problem":
        """With other `rows` or `shared`."""
        return dataclasses.replace(self, sample=self.sample._replace(**parts))

    def on(self, device: Device = None) -> SharedPrograms:
        """For a single fit and its variances."""
        return SharedPrograms(self.estimator, self.sample, self.c, device or find_devices(None)[0])

    def run(self, function: Callable[..., Any]) -> Any:
        """`function(estimator, sample, c, ...)` at the sample's own shape, given the rest."""
        runner = Runner(self.estimator, find_devices(None)[0], effort_for(self.sample.rows.z))
        return lambda *arguments, c=self.c: runner(function, (), self.sample, c, *arguments)

    def resampling(self, seed: int, dtype: str = "float64") -> programs.Resampling:
        """Rows sorted by content, so that a seed gives the same replicates in any row order."""
        rows, n, order = self.sample.rows, self.n, np.arange(len(self.c))
        if self.sample.sampling.cluster is None:
            order[:n] = np.argsort(rows.t[:n])
            if not np.diff(rows.t[order[:n]]).all():
                mixture = np.sqrt(np.arange(2, rows.z.shape[1] + 2))
                columns = rows._replace(t=None), self.sample.sampling
                others = [v for v in jax.tree.leaves(columns) if v.ndim == 1]
                keys = [np.einsum("ij,j->i", rows.z, mixture), self.c, *others, rows.t]
                order[:n] = np.lexsort([key[:n] for key in keys])

        def cast(values: np.ndarray) -> np.ndarray:
            return values.astype(dtype, copy=False) if values.dtype.kind == "f" else values

        rows, sampling, c = jax.tree.map(
            lambda values: values.take(order, axis=0), (rows, self.sample.sampling, self.c)
        )
        sample, c = jax.tree.map(cast, (self.sample._replace(rows=rows, sampling=sampling), c))
        units = None if sampling.stratum is None else _units(sampling, n)
        return programs.Resampling(sample, c, np.uint64(seed), units)  # type: ignore[arg-type]

    def _over_replicates(
        self,
        function: Callable[..., Any],
        arguments: Any,
        count: int,
        devices: list[Device],
        batch_size: int | None = None,
    ) -> Callable[[bool | None], Any]:
        """Start compiling, and return the work as a function of `progress`."""
        (n, p), k = self.sample.rows.z.shape, self.sample.rows.x.shape[1]
        numbers = self.estimator.numbers_per_refit(n, p, k)
        batch_size = batch_size or batch_size_for(devices[0], numbers, count)
        effort, started = Effort.SOME if self._is_brief(count) else Effort.ONE_CORE, {}
        for device in devices:
            runner = Runner(self.estimator, device, effort)
            program = runner.start(function, (), arguments, index_shape(batch_size))
            started[device] = runner.bound(program)
        return functools.partial(map_indices, started, arguments, count, batch_size)

    def _is_brief(self, replicates: int) -> bool:
        """Whether a bootstrap takes far less time to run than to compile."""
        return replicates <= _USUAL_REPLICATES and len(self.c) <= _BRIEF_ROWS

    def start_bootstrap(self, how: Resamples, devices: list[Device]) -> Callable[[], Bootstrap]:
        plan = self.resampling(how.seed, how.precision)
        if self._is_brief(how.replicates):
            columns = rounded_up(plan.sample.rows.z.shape[1], 8)
            plan = plan._replace(sample=widened(self.estimator, plan.sample, columns))
        work = self._over_replicates(programs.refit, plan, how.replicates, devices, how.batch_size)

        def finish() -> Bootstrap:
            theta, status = work(how.progress)
            theta = without_spare(theta, self.estimator.all_spare(plan.sample, np))
            return Bootstrap(how.seed, jax.tree.map(lambda v: v.astype(np.float64), theta), status)

        return finish

    def replicate_curves(self, bootstrap: Bootstrap) -> Callable[[Any], np.ndarray]:
        """From `Doses` to replicates × doses, for the replicates that were fitted."""
        plan, count = self.resampling(bootstrap.seed), len(bootstrap.status)

        def at(doses: Any) -> np.ndarray:
            arguments, devices = (plan, bootstrap.theta, doses), find_devices(None)
            work = self._over_replicates(programs.replicate_curves, arguments, count, devices)
            return work(False)[bootstrap.fitted]

        return at
