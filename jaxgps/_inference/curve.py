"""A fitted curve, and how it answers a `Question` with a `CurveEstimate`.

Every reading is a weighted sum of link(mean) at a few doses. Its standard error comes from the
delta method, or after a bootstrap from the same sum in each replicate.
"""

import collections
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from jaxgps._errors import InputError, listing
from jaxgps._inference.estimate import CurveEstimate
from jaxgps._inference.intervals import percentiles
from jaxgps._inference.mixture import Mixture, picks
from jaxgps._numerics.links import IDENTITY, LOG, Link
from jaxgps._numerics.local_terms import LocalTerms
from jaxgps._numerics.points import first_dose
from jaxgps._numerics.whitening import Whitening
from jaxgps._runtime.progress import progress_bar

DOSES_AT_ONCE = 128  # in a covariance matrix of the curve, such as a band's


class Basis(Protocol):
    """The outcome formula's terms, or a table of them."""

    @property
    def exposure(self) -> str: ...

    def at(self, doses: np.ndarray) -> np.ndarray: ...


class Observed(NamedTuple):
    """The doses in the data."""

    low: float
    high: float
    sd: float


@dataclass(frozen=True)
class DoseTerms:
    """The dose, as one fit sees it."""

    basis: Basis
    whitening: Whitening  # of the basis
    observed: Observed
    limits: tuple[float, float]  # the open interval in which the curve is defined
    local: LocalTerms | None = None  # what extends the basis

    def defined(self, doses: np.ndarray, raw: np.ndarray) -> np.ndarray:
        dose = first_dose(doses)
        return np.isfinite(raw).all(1) & (dose > self.limits[0]) & (dose < self.limits[1])

    def at(self, doses: np.ndarray) -> np.ndarray:
        """Doses × the whitened terms."""
        if (undefined := ~self.defined(doses, raw := self.basis.at(doses))).any():
            some = listing(doses[undefined].tolist(), 4)
            raise InputError(f"The curve is not defined at {some}. Use other doses.")
        x = self.whitening.apply(raw)
        return x if self.local is None else self.local.extended(x)


class Means(NamedTuple):
    """Mean responses at points × doses."""

    value: np.ndarray
    # One more axis: its product with its transpose is the covariance among a point's doses.
    # Differences between close doses keep their digits in this form.
    root: np.ndarray
    draws: np.ndarray | None = None  # with bootstrap replicates along a first axis
    # The means in each of the curve's `Scenarios`, along a first axis, and the chance of each.
    scenarios: tuple[np.ndarray, np.ndarray] | None = None


def from_draws(value: np.ndarray, draws: np.ndarray) -> Means:
    centred = (draws - draws.mean(0)) / np.sqrt(len(draws) - 1)
    return Means(value, np.moveaxis(centred, 0, -1), draws)


@dataclass(frozen=True)
class Curve:
    """The mean of one target, in one data set, as a function of the dose."""

    terms: DoseTerms
    link: Link  # on whose scale its intervals are built
    shift: float  # takes a mean back to the outcome's own origin
    resampled: bool  # whether `means` has draws

    # The smallest step, in standard deviations of the dose, that a difference survives.
    resolution: ClassVar[float] = 1e-11

    @property
    def doses_at_once(self) -> int:
        """As many as `means` takes in little memory and time."""
        return DOSES_AT_ONCE

    def for_errors_on(self, link: Link) -> "Curve":
        """A curve that gives the same standard errors on this link's scale, with less work."""
        return self

    def for_extremes(self) -> "Curve":
        """A curve whose errors are those that move the place of its minimum or maximum."""
        return self

    def for_slopes(self) -> "Curve":
        """A curve whose differences between close doses are its slopes."""
        return self

    def means(self, doses: np.ndarray) -> Means:
        """At points × doses, without the shift."""
        raise NotImplementedError


class Question(NamedTuple):
    """For each point, Σ weights·link(mean at its doses)."""

    points: Sequence[Hashable]  # their labels
    doses: np.ndarray  # points × the doses that each combines, which may have several variables
    weights: np.ndarray  # broadcasts against `doses`
    link: Link | None = None  # None for the curve's own
    complement: bool = False  # whether one minus the mean stands for the mean
    derivative: bool = False  # whether it is a difference between close doses

    def means(self, curve: Curve, doses: np.ndarray, shift: float) -> Means:
        value, root, draws, scenarios = curve.means(doses)
        sign, origin = (-1, 1.0) if self.complement else (1, shift)
        return Means(
            origin + sign * value,
            sign * root,
            draws if draws is None else origin + sign * draws,
            scenarios and (origin + sign * scenarios[0], scenarios[1]),
        )


def delta_method(means: Means, link: Link, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's Σ weights·link(mean), and a root of its variance."""
    value = (link.link(means.value, np) * weights).sum(-1)
    return value, np.einsum("gi,gir->gr", weights / link.mu_eta(means.value), means.root)


def _by_scenario(means: Means, link: Link, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The `offsets` and `chances` of that sum, if there are scenarios."""
    if means.scenarios is None:
        return {}
    each, chances = means.scenarios
    exact = link.link(np.clip(each, *np.nextafter(link.bounds, 0.5)), np) - link.link(
        means.value, np
    )
    # A linear model's mean can change sign, which leaves a ratio only the delta method.
    first_order = (each - means.value) / link.mu_eta(means.value)
    offsets = (np.where(each >= link.bounds[0], exact, first_order) * weights).sum(-1).T
    return {"offsets": offsets, "chances": np.broadcast_to(chances, offsets.shape)}


def _from_replicates(
    draws: np.ndarray, link: Link, weights: np.ndarray, by_delta_method: np.ndarray
) -> np.ndarray:
    # A replicate that rounds to a bound would be infinite on the link's scale.
    inside = np.clip(draws, *np.nextafter(link.bounds, 0.5))
    spread = (link.link(inside, np) * weights).sum(-1).std(0, ddof=1)
    # A linear model's mean can change sign, which leaves a ratio only the delta method.
    return np.where((draws >= link.bounds[0]).all((0, 2)), spread, by_delta_method)


@np.errstate(all="ignore")
def answer(
    curve: Curve, question: Question, df: float, alpha: float | None = None, roots: bool = False
) -> CurveEstimate:
    """A few points at a time. `alpha` asks for percentiles, and `roots` for each point's root."""
    doses, link = question.doses, question.link or curve.link
    weights, single = np.broadcast_to(question.weights, doses.shape), doses.shape[1] == 1
    # An odds or hazard ratio, unlike a risk, is the exponential of its value.
    reported = LOG if question.link and question.link.is_probability else link
    # A shift cancels in a difference, and would only cost it digits.
    shift = curve.shift * (single or not link.linear)
    curve = curve.for_errors_on(link) if alpha is None else curve
    curve = curve.for_slopes() if question.derivative else curve
    step, found = curve.doses_at_once // doses.shape[1], collections.defaultdict(list)
    with progress_bar(len(doses), "dose", None) as advance:
        for some in (slice(start, start + step) for start in range(0, len(doses), step)):
            means = question.means(curve, doses[some], shift)
            if not link.linear and link.link is not curve.link.link and (means.value <= 0).any():
                raise InputError(
                    "A ratio needs positive means at both doses. Use scale='difference'."
                )
            value, root = delta_method(means, link, weights[some])
            se, mixture = np.linalg.norm(root, axis=1), _by_scenario(means, link, weights[some])
            if means.draws is not None:
                se = _from_replicates(means.draws, link, weights[some], se)
                if alpha is not None:
                    linked = (link.link(means.draws, np) * weights[some]).sum(-1)
                    if mixture:
                        linked += mixture["offsets"].T[picks(mixture["chances"][0], len(linked), 0)]
                    found["percentiles"].append(percentiles(reported.mean(linked, np), alpha).T)
            if mixture:  # or a table of many doses would fill the memory
                mixture = Mixture(**mixture).binned()._asdict()
            for name, values in ({"value": value, "se": se} | mixture).items():
                found[name].append(values)
            if roots:
                found["root"].append(root)
            advance(step)
    arrays = {name: np.concatenate(parts) for name, parts in found.items()}
    return CurveEstimate.at(question.points, df=df, link=reported, **arrays)


def jointly(curve: Curve, question: Question, df: float) -> CurveEstimate:
    """The means at every one of the question's doses, with the covariance of them all."""
    doses = question.doses.ravel()
    value, root, _, scenarios = question.means(curve, doses[None], curve.shift)
    apart = Means(value.T, root[0, :, None], None, scenarios and (scenarios[0].mT, scenarios[1]))
    mixture = _by_scenario(apart, IDENTITY, np.ones(1))
    return CurveEstimate.at(doses.tolist(), value[0], df, IDENTITY, root=root[0], **mixture)


@np.errstate(all="ignore")
def on_link(means: CurveEstimate, question: Question, link: Link) -> CurveEstimate:
    """The question's answer, from its means `jointly`."""
    assert means.root is not None
    shape = question.doses.shape
    grouped = Means(means.value.reshape(shape), means.root.reshape(*shape, -1))
    if (mixture := means.mixture) is not None:
        each = (means.value + mixture.offsets.T).reshape(-1, *shape)
        grouped = grouped._replace(scenarios=(each, mixture.chances[0]))
    value, root = delta_method(grouped, link, question.weights)
    more = _by_scenario(grouped, link, question.weights)
    return CurveEstimate.at(question.points, value, means.df.min(), link, root=root, **more)
