"""Fitting a sample with programs that other samples and options share.

Rows of no weight and columns of zeros bring the sample to one of a few shapes, and numbers such as
`trim` go in as values. The estimate and its variance are separate programs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgps._data.rows import Doses
from jaxgps._inference.sampling import Sampling
from jaxgps._runtime.compiling import Effort, Program, program
from jaxgps._runtime.devices import Device
from jaxgps._runtime.padded.shapes import aligned_empty, is_small, padded, shared_shape
from jaxgps._stack import programs
from jaxgps._stack.estimator import Estimator, Sample, Spread

FEWEST_TARGETS = 8
_BRIEF_IF_FULL = 2**16  # rows


def _with_numbers(
    function: Callable[..., Any], estimator: Estimator, static: tuple, numbers: Any, *arguments: Any
) -> Any:
    return function(dataclasses.replace(estimator, **numbers), *static, *arguments)


class Runner:
    """Runs any of `programs` for one estimator, on one device."""

    def __init__(self, estimator: Estimator, device: Device, effort: Effort) -> None:
        values = {name: getattr(estimator, name) for name in estimator.numbers}
        self._numbers = {k: v for k, v in values.items() if isinstance(v, float)}
        blanks: dict[str, Any] = dict.fromkeys(self._numbers, ...)
        self._blank = dataclasses.replace(estimator, **blanks)
        self._device, self._effort = device, effort

    def start(self, function: Callable[..., Any], static: tuple, *arguments: Any) -> Program:
        static, arguments = (function, self._blank, static), (self._numbers, *arguments)
        return program(_with_numbers, static, arguments, self._device, self._effort)

    def bound(self, started: Program) -> Callable[..., Any]:
        return lambda *arguments: started(self._numbers, *arguments)

    def __call__(self, function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
        return jax.device_get(self.bound(self.start(function, static, *arguments))(*arguments))


def widened(estimator: Estimator, sample: Sample, columns: int) -> Sample:
    """With this many columns in z, if the estimator allows it; with one if it reads none."""
    wide: Any = sample.rows.z
    (n, p), real = wide.shape, None
    if not estimator.reads_covariates:
        wide = np.ones((n, 1), wide.dtype)
    elif estimator.spare(sample, np) is not None:
        real = wide.dtype.type(p)
        if columns > p:
            wide = aligned_empty((n, columns), wide.dtype.type)
            wide[:, :p], wide[:, p:] = sample.rows.z, 0
    return sample._replace(rows=sample.rows._replace(z=wide), columns=real)


def without_spare(theta: dict[str, Any], spare: dict[str, Any]) -> dict[str, Any]:
    return theta | {name: theta[name][..., ~spare[name]] for name in spare if name in theta}


class SharedPrograms:
    """Its results are NumPy's, and have the sample's own shapes."""

    def __init__(self, estimator: Estimator, sample: Sample, c: Any, device: Device) -> None:
        self._rows, (size, columns) = len(c), shared_shape(*sample.rows.z.shape)
        self._small = is_small(size, columns)
        self._estimator = estimator.for_shared_program(size)
        effort, self._brief = Effort.LEAST if self._small else Effort.FULL, self._small
        if sample.rows.full is not None and size <= _BRIEF_IF_FULL:
            # Categories and risk sets run slowly at the least effort, and compile slowly at full.
            effort, self._brief = Effort.SOME, True
        self._run = Runner(self._estimator, device, effort)
        self._solver = Runner(dataclasses.replace(self._estimator, jackknife=False), device, effort)
        # Only resampling reads whether the case weights are sampling weights.
        sampling = dataclasses.replace(sample.sampling, weighted=False)
        sample = widened(estimator, sample._replace(sampling=sampling), columns)
        if size > len(c):
            rows, sampling = jax.tree.map(lambda v: padded(v, size), (sample.rows, sample.sampling))
            sample, c = sample._replace(rows=rows, sampling=sampling), padded(c, size, 0)
        self._spare, self._data = estimator.all_spare(sample, np), (sample, c)
        if device.platform != "cpu":  # a CPU reads NumPy's arrays in place
            with jax.enable_x64(True):
                self._data = jax.device_put(self._data, device)

    @property
    def _solving(self) -> tuple[Any, ...]:
        """The estimate does not depend on the design, so every design shares its program."""
        sample, c = self._data
        return programs.analyse, (None,), sample._replace(sampling=Sampling()), c

    def _with_spare(self, theta: dict[str, Any]) -> dict[str, Any]:
        wide = {name: np.zeros(len(marks)) for name, marks in self._spare.items()}
        for name, values in wide.items():
            values[~self._spare[name]] = theta[name]
        return theta | wide

    def _spread_arguments(self, variance: str, theta: Any, doses: Any) -> tuple[Any, ...]:
        variances = self._estimator.computed_with(variance) if self._small else (variance,)
        if doses is None and self._brief:
            doses = self._estimator.beta_as_targets(theta, FEWEST_TARGETS)
        return programs.spreads, (variances,), *self._data, theta, doses

    def start(self, variance: str | None) -> None:
        """Have the programs compile meanwhile."""
        shapes = self._solver.start(*self._solving).shapes.theta
        if variance is not None:
            theta = {name: np.zeros(each.shape, each.dtype) for name, each in shapes.items()}
            self._run.start(*self._spread_arguments(variance, theta, None))

    def solve(self) -> Any:
        """An `Analysed` without a spread."""
        found = self._solver(*self._solving)
        return found._replace(
            theta=without_spare(found.theta, self._spare),
            adjustment=jax.tree.map(lambda values: values[: self._rows], found.adjustment),
        )

    def spread(self, variance: str, theta: Any, doses: Any = None) -> Any:
        found = self._run(*self._spread_arguments(variance, self._with_spare(theta), doses))
        covariance, influence, status, details = found[variance]
        k = len(theta["beta"]) if doses is None else None
        return Spread(covariance[:k, :k], influence[: self._rows, :k], status, details)

    def curve(self, theta: Any, doses: Any) -> np.ndarray:
        if isinstance(doses, Doses):
            found = self._estimator.summands(theta, np.asarray(doses.x), doses.level)
            if found is not None:
                return found[0]
        return self._run(programs.curve, (), *self._data, self._with_spare(theta), doses)
