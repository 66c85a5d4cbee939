"""Fitting a sample with programs that other samples and options share.

Rows of no weight and columns of zeros bring the sample to one of a few shapes, and numbers such as
`trim` go in as values. The estimate and its variance are separate programs.
"""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from jaxgps._data.rows import Doses
from jaxgps._inference.sampling import Sampling
from jaxgps._nuisance import reweighting
from jaxgps._numerics.arrays import Arrays
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.compiling import Effort, Program, is_small, program, run
from jaxgps._runtime.devices import Device
from jaxgps._runtime.memory import aligned_empty
from jaxgps._runtime.padded.shapes import (
    TARGETS,
    padded_sample,
    padded_targets,
    rounded_up,
    shared_shape,
)
from jaxgps._runtime.sizing import Size, placed
from jaxgps._stack import programs
from jaxgps._stack.estimator import Estimator, Sample, Variance
from jaxgps._stack.programs import Analysed

_TERMS = 16  # enough for s(t) on a small sample, with a few sharp features, and for its tests
_TINY_IF_RICH, _BRIEF_IF_RICH = 2**12, 2**16  # rows, for a response that is more than one number


def _with_numbers(
    function: Callable[..., Tree],
    estimator: Estimator,
    static: tuple,
    numbers: Tree,
    *arguments: Tree,
) -> Tree:
    return function(dataclasses.replace(estimator, **numbers), *static, *arguments)


class Runner:
    """Runs any of `programs` for one estimator, on one device."""

    def __init__(self, estimator: Estimator, device: Device, effort: Effort) -> None:
        values = {name: getattr(estimator, name) for name in estimator.numbers}
        self._numbers = {k: v for k, v in values.items() if isinstance(v, float)}
        blanks: Tree = dict.fromkeys(self._numbers, ...)
        self._blank = dataclasses.replace(estimator, **blanks)
        self._device, self._effort = device, effort

    def start(
        self, function: Callable[..., Tree], static: tuple, *given: Tree, size: Size | None = None
    ) -> Program:
        static, arguments = (function, self._blank, static), (self._numbers, *given)
        return program(_with_numbers, static, arguments, self._device, self._effort, size)

    def bound(self, started: Program) -> Callable[..., Tree]:
        return lambda *arguments: started(self._numbers, *arguments)

    def __call__(self, function: Callable[..., Tree], static: tuple, *given: Tree) -> Tree:
        static, arguments = (function, self._blank, static), (self._numbers, *given)
        return jax.device_get(run(_with_numbers, static, arguments, self._device, self._effort))


def widened(estimator: Estimator, sample: Sample[np.ndarray], columns: int) -> Sample[np.ndarray]:
    """With this many columns in z, if the estimator allows it; with one if it reads none."""
    wide = sample.rows.z
    (n, p), real = wide.shape, None
    if not estimator.reads_covariates:
        wide = np.ones((n, 1), wide.dtype)
    elif estimator.inactive(cast(Sample, sample), np) is not None:
        real = np.asarray(p, wide.dtype)
        if columns > p:
            wide = aligned_empty((n, columns), wide.dtype.type)
            wide[:, :p], wide[:, p:] = sample.rows.z, 0
    return sample._replace(rows=sample.rows._replace(z=wide), columns=real)


def inactive_marks(estimator: Estimator, sample: Sample[np.ndarray]) -> Arrays:
    return cast(Arrays, estimator.all_inactive(cast(Sample, sample), np))


def without_inactive(theta: Arrays, inactive: Arrays) -> Arrays:
    return theta | {name: theta[name][..., ~inactive[name]] for name in inactive if name in theta}


class SharedPrograms:
    """Its results are NumPy's, and have the sample's own shapes."""

    def __init__(
        self,
        estimator: Estimator,
        sample: Sample[np.ndarray],
        c: np.ndarray,
        device: Device,
        most: Effort,
    ) -> None:
        self._rows, (size, columns) = len(c), shared_shape(*sample.rows.z.shape)
        self._small = is_small(size, columns)
        self._estimator = estimator.for_rows(size, any_options=True)
        effort, self._brief = Effort.LEAST if self._small else most, self._small
        tiny = self._small and size <= _TINY_IF_RICH
        if not estimator.model.one_number and not tiny and size <= _BRIEF_IF_RICH:
            # Such models run slowly at the least effort, and compile slowly at full.
            effort, self._brief = Effort.SOME, True
        self._run = Runner(self._estimator, device, effort)
        self._solver = Runner(dataclasses.replace(self._estimator, jackknife=False), device, effort)
        # Only resampling reads whether the case weights are sampling weights.
        sampling = dataclasses.replace(sample.sampling, weighted=False)
        sample = widened(estimator, sample._replace(sampling=sampling), columns)
        self._inactive = inactive_marks(estimator, sample)
        k, self._added = sample.rows.x.shape[1], None
        if self._small and (wider := estimator.with_terms(sample, terms := rounded_up(k, _TERMS))):
            sample, self._added = wider, np.arange(terms) >= k
        self._data = placed(padded_sample(sample, c, size), device)

    @property
    def _solving(self) -> tuple[Tree, ...]:
        """The estimate does not depend on the design, so every design shares its program."""
        sample, c = self._data
        return programs.analyse, (None,), sample._replace(sampling=Sampling()), c

    def _marks(self, theta: Arrays) -> Arrays:
        """On the parameters that padding has added."""
        own = () if self._added is None else theta.keys() - reweighting.BLOCKS
        return self._inactive | dict.fromkeys(own, cast(np.ndarray, self._added))

    def _with_inactive(self, theta: Arrays) -> Arrays:
        marks = self._marks(theta)
        wide = {name: np.zeros(len(each)) for name, each in marks.items()}
        for name, values in wide.items():
            values[~marks[name]] = theta[name]
        return theta | wide

    def _for_variance(self, variance: str, theta: Arrays, targets: Tree) -> tuple[Tree, ...]:
        variances = self._estimator.computed_with(variance) if self._small else (variance,)
        if targets is None and self._brief:
            targets = self._estimator.beta_as_targets(theta, TARGETS[0])
        return programs.variances_of, (variances,), *self._data, theta, targets

    def start(self, variance: str | None) -> None:
        """Have the programs compile meanwhile."""
        shapes = self._solver.start(*self._solving).shapes.theta
        if variance is not None:
            theta = {name: np.zeros(each.shape, each.dtype) for name, each in shapes.items()}
            self._run.start(*self._for_variance(variance, theta, None))

    def solve(self) -> Analysed[np.ndarray]:
        """Without a variance."""
        found = self._solver(*self._solving)
        return found._replace(
            theta=without_inactive(found.theta, self._marks(found.theta)),
            adjustment=jax.tree.map(lambda values: values[: self._rows], found.adjustment),
        )

    def variance_of(
        self, variance: str, theta: Arrays, targets: Tree = None
    ) -> Variance[np.ndarray]:
        """As `Estimator.variance_of`."""
        targets, k = (None, len(theta["beta"])) if targets is None else padded_targets(targets)
        found = self._run(*self._for_variance(variance, self._with_inactive(theta), targets))
        covariance, influence, status, details = found[variance]
        return Variance(covariance[:k, :k], influence[: self._rows, :k], status, details)

    def curve(self, theta: Arrays, at: Tree) -> np.ndarray:
        """As `Estimator.curve`."""
        count = None
        if isinstance(at, Doses):
            if (found := self._estimator.gradients(theta, np.asarray(at.x), at.level)) is not None:
                return found[0]
            at, count = padded_targets(at)
        return self._run(programs.curve, (), *self._data, self._with_inactive(theta), at)[:count]
