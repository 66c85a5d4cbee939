"""Risks and restricted means under Cox's model.

A stratum's risk is 1 − exp(−Λ·exp(xᵀβ)), with Breslow's (or Efron's) cumulative hazard Λ. Strata
are then averaged by their shares.
"""

import functools
from dataclasses import dataclass
from types import ModuleType

import jax
import numpy as np

from jaxgps._inference.curve import DOSES_AT_ONCE, Means
from jaxgps._inference.estimate import covariance_root
from jaxgps._numerics.arrays import Either
from jaxgps._numerics.links import IDENTITY, LOGIT, Link
from jaxgps._outcomes.curves import AveragedCurve, CoefficientCurve
from jaxgps._outcomes.model import Level, OutcomeModel
from jaxgps._outcomes.survival.cox import Functionals, Windows

# A restricted mean takes each of this many spans at its mean hazard, which errs by about 1e-4.
_SPANS = 64
_AT_ONCE = 8  # functionals, each of which takes a table as long as the sample


@dataclass(frozen=True)
class BaselineAndRatios(OutcomeModel):
    """The risk, or with a `span` the restricted mean, from β and then some cumulative hazards."""

    windows: int
    span: float

    @property
    def scale(self) -> Link:
        return IDENTITY if self.span else LOGIT

    def means(self, beta: Either, x: Either, level: Level = None, xp: ModuleType = np) -> Either:
        slopes, hazards = beta[..., : -self.windows], beta[..., None, -self.windows :]
        exposure = xp.exp(slopes @ x[:, 1:].T)[..., None] * hazards
        return self.span * xp.exp(-exposure).mean(-1) if self.span else -xp.expm1(-exposure[..., 0])

    def slopes(self, beta: np.ndarray, x: np.ndarray, level: Level = None) -> np.ndarray:
        return self.means(beta + 1e-100j * np.eye(len(beta)), x).imag.T * 1e100


@dataclass(frozen=True)
class RiskCurve(AveragedCurve):
    time: float
    area: bool  # the restricted mean, instead of the risk

    negligible = 1e-9  # each direction costs a pass through the risk sets

    @functools.cached_property
    def _windows(self) -> Windows[np.ndarray]:
        times = np.linspace(0, self.time, _SPANS + 1) if self.area else np.array([self.time])
        exits = np.unique(self.analysis.study.observed.time)
        ranks = np.searchsorted(exits, times, "right").astype(np.int32)
        return Windows(times, ranks)

    @functools.cached_property
    def _hazards(self) -> np.ndarray:
        return self._programs.curve(self.analysis.theta, self._windows)

    @functools.cached_property
    def _replicates(self) -> tuple[np.ndarray, ...]:
        bootstrap = self.analysis.bootstrap
        assert bootstrap is not None
        hazards = self._replicate_curves(self._windows)
        shares = bootstrap.theta.get("shares", np.ones((len(bootstrap.fitted), 1)))
        return bootstrap.theta["beta"][bootstrap.fitted], shares[bootstrap.fitted], hazards

    @property
    def _has_gradients(self) -> bool:
        return True

    @property
    def doses_at_once(self) -> int:
        return DOSES_AT_ONCE * (1 if self.area or self.analysis.bootstrap else 32)

    def _by_stratum(self, exposure: np.ndarray) -> np.ndarray:
        """From cumulative hazards, with windows along the last axis."""
        return self.time * np.exp(-exposure).mean(-1) if self.area else -np.expm1(-exposure[..., 0])

    def _relative(self, x: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """(Replicates ×) doses."""
        return np.exp(beta @ x[:, 1:].T)

    def _in_strata(self, relative: np.ndarray, hazards: np.ndarray) -> np.ndarray:
        """Replicates (at one dose), or doses, × strata."""
        return self._by_stratum(relative[:, None, None] * hazards)

    def values(self, doses: np.ndarray) -> np.ndarray:
        theta = self.analysis.theta
        relative = self._relative(self.terms.at(doses), theta["beta"])
        return self._in_strata(relative, self._hazards) @ theta.get("shares", np.ones(1))

    def _gradients(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes in beta, the strata's shares and their hazards, side by side."""
        theta = self.analysis.theta
        shares, relative = theta.get("shares", np.ones(1)), np.exp(x[:, 1:] @ theta["beta"])
        exposure = relative[:, None, None] * self._hazards
        values = self._by_stratum(exposure) * (shares > 0)
        rate = np.exp(-exposure) * shares[:, None] * (-self.time / _SPANS if self.area else 1)
        slopes = (rate * exposure).sum((1, 2))[:, None] * x[:, 1:]
        in_hazards = relative[:, None] * rate.reshape(len(x), -1)
        return values @ shares, np.hstack([slopes, values, in_hazards])

    def _functionals(self, gradients: np.ndarray) -> Functionals[np.ndarray]:
        terms, shape = len(self.analysis.theta["beta"]), self._hazards.shape
        beta, shares, hazards = np.split(gradients, [terms, terms + shape[0]], axis=1)
        windows = jax.tree.map(lambda each: np.tile(each, (len(beta), 1)), self._windows)
        return Functionals(beta, shares, hazards.reshape(-1, *shape), windows)

    def _root(self, gradients: np.ndarray) -> np.ndarray:
        analysis, study = self.analysis, self.analysis.study
        parts = [
            self._programs.variance_of(analysis.variance, analysis.theta, self._functionals(some))
            for some in np.split(gradients, range(_AT_ONCE, len(gradients), _AT_ONCE))
        ]
        influence = np.hstack([each.influence for each in parts])
        if self.units is not None:
            return self.units(influence, None)
        root = study.sampling.root(influence, study.c, np)
        return covariance_root(root @ root.T)

    def as_one_stratum(self) -> CoefficientCurve:
        """With no rows, where there are no strata. Its coefficients are β and the hazards."""
        beta, (hazards,) = self.analysis.theta["beta"], self._hazards
        model, draws = BaselineAndRatios(len(hazards), self.time * self.area), None
        if self.analysis.bootstrap is not None:
            each = np.hstack([self._replicates[0], self._replicates[2][:, 0]])
            _, root, draws, _ = self._spread(np.r_[beta, hazards], each)
            root = covariance_root(root @ root.T)
        else:  # the one stratum's share, which lies between them, is certain
            root = self._root(np.delete(np.eye(len(beta) + 1 + len(hazards)), len(beta), 0))
        common = self.terms, self.link, self.shift, self.resampled
        return CoefficientCurve(*common, model, None, np.r_[beta, hazards], root, draws)

    @np.errstate(over="ignore", invalid="ignore")
    def means(self, doses: np.ndarray) -> Means:
        if self.analysis.bootstrap is None:
            return super().means(doses)
        x, (betas, shares, hazards) = self.terms.at(doses.ravel()), self._replicates
        by_dose = self._relative(x, betas).swapaxes(0, 1)
        draws = [(shares * self._in_strata(relative, hazards)).sum(1) for relative in by_dose]
        value = self.values(doses.ravel()).reshape(doses.shape)
        return self._spread(value, np.transpose(draws).reshape(-1, *doses.shape))
