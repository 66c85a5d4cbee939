"""Risks and restricted means under Cox's model."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgps._inference.curve import DOSES_AT_ONCE, Means, covariance_root, from_draws
from jaxgps._inference.design_root import design_root
from jaxgps._outcomes.curves import AveragedCurve
from jaxgps._outcomes.survival.cox import Targets, Windows
from jaxgps._runtime.padded.shared_programs import FEWEST_TARGETS

# A restricted mean takes each of this many spans at its mean hazard, which errs by about 1e-4.
_SPANS = 64


@dataclass(frozen=True)
class RiskCurve(AveragedCurve):
    time: float
    area: bool  # the restricted mean, instead of the risk

    negligible = 1e-9  # each direction costs a pass through the risk sets

    @functools.cached_property
    def _windows(self) -> Any:
        times: Any = np.linspace(0, self.time, _SPANS + 1) if self.area else np.array([self.time])
        exits = np.unique(self.analysis.study.follow_up.time)
        ranks: Any = np.searchsorted(exits, times, "right").astype(np.int32)
        return Windows(times, ranks)

    @functools.cached_property
    def _hazards(self) -> np.ndarray:
        return self._programs.curve(self.analysis.theta, self._windows)

    @functools.cached_property
    def _replicates(self) -> tuple[np.ndarray, ...]:
        bootstrap: Any = self.analysis.bootstrap
        hazards = self._replicate_curves(self._windows)
        shares = bootstrap.theta.get("shares", np.ones((len(bootstrap.fitted), 1)))
        return bootstrap.theta["beta"][bootstrap.fitted], shares[bootstrap.fitted], hazards

    @property
    def _has_summands(self) -> bool:
        return True

    @property
    def doses_at_once(self) -> int:
        return DOSES_AT_ONCE * (1 if self.area or self.resampled else 32)

    def _by_stratum(self, exposure: np.ndarray) -> np.ndarray:
        """From cumulative hazards, with windows along the last axis."""
        return self.time * np.exp(-exposure).mean(-1) if self.area else -np.expm1(-exposure[..., 0])

    def _summands(self, x: np.ndarray) -> Any:
        """The slopes in beta, the strata's shares and their hazards, side by side."""
        theta = self.analysis.theta
        shares, relative = theta.get("shares", np.ones(1)), np.exp(x[:, 1:] @ theta["beta"])
        exposure = relative[:, None, None] * self._hazards
        values = self._by_stratum(exposure) * (shares > 0)
        rate = np.exp(-exposure) * shares[:, None] * (-self.time / _SPANS if self.area else 1)
        slopes = (rate * exposure).sum((1, 2))[:, None] * x[:, 1:]
        in_hazards = relative[:, None] * rate.reshape(len(x), -1)
        return values @ shares, np.hstack([slopes, values, in_hazards])

    def _targets(self, summands: np.ndarray) -> Any:
        terms, shape = len(self.analysis.theta["beta"]), self._hazards.shape
        parts: Any = np.split(summands, [terms, terms + shape[0]], axis=1)
        return Targets(parts[0], parts[1], parts[2].reshape(-1, *shape), self._windows)

    def _root(self, summands: np.ndarray) -> np.ndarray:
        """A few at a time, so that one program serves, and its tables stay small."""
        analysis, study, parts = self.analysis, self.analysis.study, []
        for start in range(0, len(summands), FEWEST_TARGETS):
            some = np.resize(
                summands[start : start + FEWEST_TARGETS], (FEWEST_TARGETS, summands.shape[1])
            )
            found = self._programs.spread(analysis.variance, analysis.theta, self._targets(some))
            parts.append(found.influence[: study.n])
        influence = np.hstack(parts)[:, : len(summands)]
        if self.units is not None:
            return self.units(influence)
        root = design_root(study.sampling, study.c, influence)
        return covariance_root(root @ root.T)

    @np.errstate(over="ignore", invalid="ignore")
    def _means(self, x: np.ndarray, doses: np.ndarray) -> Means:
        if not self.resampled:
            return super()._means(x, doses)
        x, (betas, shares, hazards) = x.reshape(doses.size, -1), self._replicates
        draws = [
            (shares * self._by_stratum(relative[:, None, None] * hazards)).sum(1)
            for relative in np.exp(x[:, 1:] @ betas.T)
        ]
        value = self._summands(x)[0].reshape(doses.shape)
        return from_draws(value, np.transpose(draws).reshape(-1, *doses.shape))
