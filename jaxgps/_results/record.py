"""Everything a fit computed, on the whitened scale, and how to compute more from it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgps._core.densities import exposure_units, standardize
from jaxgps._estimators import METHODS, programs
from jaxgps._estimators.base import Sample, Spec
from jaxgps._frames.study import Study
from jaxgps._frames.whitening import padded
from jaxgps._runtime.batches import map_indices
from jaxgps._runtime.compiling import compiled
from jaxgps._runtime.devices import Device, batch_size_for, find_devices

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Problem:
    """A study, and the estimator to apply to it."""

    study: Study
    spec: Spec
    shared: Arrays

    @functools.cached_property
    def units(self) -> tuple[float, float]:
        return exposure_units(self.spec.density, self.study.rows["dose"], self.study.c, np)

    def standardized(self, doses: np.ndarray) -> np.ndarray:
        return standardize(self.spec.density, doses, self.units, np)

    def sample(self) -> Any:
        rows = dict(self.study.rows)
        rows["t"] = padded(self.standardized(rows.pop("dose")), len(self.study.c))
        return Sample(rows, self.shared)  # type: ignore[arg-type]

    def run(self, program: Callable[..., Any], *static: Any, device: Device = None) -> Any:
        """A program of `programs` on this sample, as a function of its remaining arguments."""
        device = device or find_devices(None)[0]
        function = compiled(program, 1 + len(static), device, self.study.rows["z"].size)
        sample = self.sample()

        def call(*arguments: Any, c: np.ndarray = self.study.c) -> Any:
            with jax.enable_x64(True):
                placed = jax.device_put((sample, c, *arguments), device, may_alias=True)
                return jax.device_get(function(self.spec, *static, *placed))

        return call

    def resampling(self, seed: int, dtype: str = "float64") -> programs.Resampling:
        """Rows sorted by content, so that a seed gives the same replicates in any row order."""
        sample, c, n = self.sample(), self.study.c, self.study.n
        rows, order = sample.rows, np.arange(len(c))
        if "cluster" not in rows:
            order[:n] = np.argsort(rows["t"][:n])
            if not np.diff(rows["t"][order[:n]]).all():
                mixture = np.sqrt(np.arange(2, rows["z"].shape[1] + 2))
                others = [values for values in rows.values() if values.ndim == 1]
                keys = [np.einsum("ij,j->i", rows["z"], mixture), c, *others]
                order[:n] = np.lexsort([key[:n] for key in keys])

        def cast(values: np.ndarray) -> np.ndarray:
            return values.astype(dtype, copy=False) if values.dtype.kind == "f" else values

        rows = {key: values.take(order, axis=0) for key, values in rows.items()}
        cast_sample, cast_c = jax.tree.map(cast, (Sample(rows, sample.shared), c[order]))
        return programs.Resampling(cast_sample, cast_c, np.uint64(seed))  # type: ignore[arg-type]

    def over_replicates(
        self,
        program: Callable[..., Any],
        arguments: Any,
        count: int,
        devices: list[Device],
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        numbers = programs.numbers_per_refit(self.spec, self.study.rows)
        batch_size = batch_size or batch_size_for(devices[0], numbers, count)
        function = functools.partial(compiled(program, 1, devices[0]), self.spec)
        with jax.enable_x64(True):
            return map_indices(function, arguments, count, batch_size, devices, progress)


@dataclass(frozen=True)
class Bootstrap:
    seed: int
    theta: Arrays  # of every replicate, fitted or not
    status: np.ndarray

    @property
    def fitted(self) -> np.ndarray:
        return self.status == 0

    @property
    def description(self) -> str:
        count, failed = len(self.status), (~self.fitted).sum()
        return f"bootstrap ({count:,} replicates, {failed:,} failed, seed {self.seed})"


@dataclass(frozen=True)
class Record:
    problem: Problem
    variance: str
    theta: Arrays
    covariance: np.ndarray
    influence: np.ndarray | None  # padded; None after a bootstrap
    details: Arrays
    per_row: Arrays
    bootstrap: Bootstrap | None
    notes: tuple[str, ...] = ()

    @property
    def study(self) -> Study:
        return self.problem.study

    @property
    def spec(self) -> Spec:
        return self.problem.spec

    @property
    def parametric(self) -> bool:
        return METHODS[self.spec.method].parametric(self.spec)

    @property
    def strata_used(self) -> int:
        return int((self.theta["shares"] > 0).sum())

    @functools.cached_property
    def closed_form(self) -> tuple[np.ndarray | None, Arrays]:
        """Influence values, if they can be had, and details. A bootstrap puts them off till now."""
        if self.influence is not None:
            return self.influence[: self.study.n], self.details
        variance = "sandwich" if self.spec.method == "naive" else "linearized"
        spread = self.problem.run(programs.spread, variance)(self.theta)
        return None if spread.status else spread.influence[: self.study.n], spread.details
