"""An estimator and its sample, and the running of compiled programs on them."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgps._core.densities import standardize
from jaxgps._estimators import programs
from jaxgps._estimators.estimator import Estimator
from jaxgps._runtime.batches import map_indices
from jaxgps._runtime.bootstrap import Bootstrap, Resamples
from jaxgps._runtime.compiling import compiled
from jaxgps._runtime.devices import Device, batch_size_for, find_devices


@dataclass(frozen=True)
class Problem:
    """Arrays are NumPy's, with the n real rows before the padding."""

    estimator: Estimator
    sample: Any  # a `Sample`
    c: np.ndarray
    n: int
    units: tuple[float, float]  # the shift and scale that standardized the exposure

    def standardized(self, doses: np.ndarray) -> np.ndarray:
        return standardize(self.estimator.density, doses, self.units, np)

    def having(self, **parts: Any) -> "Problem":
        """With other `rows` or `shared`."""
        return dataclasses.replace(self, sample=self.sample._replace(**parts))

    def run(self, program: Callable[..., Any], *static: Any, device: Device = None) -> Any:
        """A program of `programs` on this sample, as a function of its remaining arguments."""
        device = device or find_devices(None)[0]
        function = compiled(program, 1 + len(static), device, self.sample.rows.z.size)

        def call(*arguments: Any, c: np.ndarray = self.c) -> Any:
            with jax.enable_x64(True):
                placed = jax.device_put((self.sample, c, *arguments), device, may_alias=True)
                return jax.device_get(function(self.estimator, *static, *placed))

        return call

    def resampling(self, seed: int, dtype: str = "float64") -> programs.Resampling:
        """Rows sorted by content, so that a seed gives the same replicates in any row order."""
        rows, n, order = self.sample.rows, self.n, np.arange(len(self.c))
        if self.sample.sampling.cluster is None:
            order[:n] = np.argsort(rows.t[:n])
            if not np.diff(rows.t[order[:n]]).all():
                mixture = np.sqrt(np.arange(2, rows.z.shape[1] + 2))
                others = [
                    v for v in jax.tree.leaves((rows.y, rows.offset, rows.own)) if v.ndim == 1
                ]
                keys = [np.einsum("ij,j->i", rows.z, mixture), self.c, *others, rows.t]
                order[:n] = np.lexsort([key[:n] for key in keys])

        def cast(values: np.ndarray) -> np.ndarray:
            return values.astype(dtype, copy=False) if values.dtype.kind == "f" else values

        rows, c = jax.tree.map(lambda values: values.take(order, axis=0), (rows, self.c))
        sample, c = jax.tree.map(cast, (self.sample._replace(rows=rows), c))
        return programs.Resampling(sample, c, np.uint64(seed))  # type: ignore[arg-type]

    def _over_replicates(
        self,
        program: Callable[..., Any],
        arguments: Any,
        count: int,
        devices: list[Device],
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        (n, p), k = self.sample.rows.z.shape, self.sample.rows.x.shape[1]
        numbers = self.estimator.numbers_per_refit(n, p, k)
        batch_size = batch_size or batch_size_for(devices[0], numbers, count)
        function = functools.partial(compiled(program, 1, devices[0]), self.estimator)
        with jax.enable_x64(True):
            return map_indices(function, arguments, count, batch_size, devices, progress)

    def bootstrap(self, how: Resamples, devices: list[Device]) -> Bootstrap:
        plan = self.resampling(how.seed, how.precision)
        theta, status = self._over_replicates(
            programs.refit, plan, how.replicates, devices, how.batch_size, how.progress
        )
        return Bootstrap(how.seed, jax.tree.map(lambda v: v.astype(np.float64), theta), status)

    def replicate_curves(self, bootstrap: Bootstrap, doses: Any) -> np.ndarray:
        """Replicates × doses, for those that were fitted."""
        arguments = (self.resampling(bootstrap.seed), bootstrap.theta, doses)
        count, devices = len(bootstrap.status), find_devices(None)
        return self._over_replicates(programs.replicate_curves, arguments, count, devices)[
            bootstrap.fitted
        ]
