"""Functions of the covariates, in groups that share a penalty."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxgps._nuisance.penalized import mars as search
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.splines import NormalScores, demmler_reinsch, place_knots

_CLIP = 4.0  # standard deviations, beyond which a covariate stops growing in products


@dataclass(frozen=True, eq=False)
class Feature:
    """Columns × rows, from variables × rows. The variables begin with the covariates."""

    make: Callable[..., np.ndarray]  # from the values of its parts, or else from the variables
    width: int
    uses: tuple[int, ...]
    linear: bool = False  # whether its columns are those variables themselves
    parts: tuple["Feature", ...] = ()

    def of(self, x: np.ndarray, known: dict["Feature", np.ndarray]) -> np.ndarray:
        """`known` has features' values on these rows, and gains those that are computed here."""
        if self not in known:
            known[self] = self.make(*[part.of(x, known) for part in self.parts] or [x])
        return known[self]

    def first(self, count: int) -> "Feature":
        return Feature(lambda v: v[:count], min(count, self.width), self.uses, parts=(self,))


ONE = Feature(lambda x: np.ones((1, x.shape[1])), 1, ())


def clipped(x: np.ndarray) -> np.ndarray:
    return np.clip(x, -_CLIP, _CLIP)


def lines(which: Sequence[int]) -> Feature:
    chosen = list(which)
    return Feature(lambda x: x[chosen], len(chosen), tuple(chosen), True)


def joined(features: Sequence[Feature]) -> Feature:
    uses = tuple(j for feature in features for j in feature.uses)
    width = sum(feature.width for feature in features)
    return Feature(lambda *values: np.vstack(values), width, uses, parts=tuple(features))


def crossed(a: Feature, b: Feature) -> Feature:
    width = a.width * b.width
    return Feature(
        lambda u, v: (u[:, None] * v).reshape(width, -1), width, a.uses + b.uses, parts=(a, b)
    )


def is_skewed(values: np.ndarray, scores: np.ndarray) -> bool:
    """Whether the values are so far from their normal scores that both scales are worth trying."""
    return bool(np.corrcoef(values, scores)[0, 1] < 0.97)


def splines(j: int, values: np.ndarray, knots: int) -> list[Feature]:
    """A variable's bends. A skewed one also gets a spline on the scale of its normal scores."""
    ordered = np.sort(values)
    places = place_knots(ordered, knots)
    if len(places) < 3:
        return []
    spline, scores = demmler_reinsch(values, places), NormalScores.of(ordered)
    width = min(spline.pieces.shape[1], len(places) - 2 if len(places) < knots else knots - 1)
    spline = spline.mixed(np.eye(width, spline.pieces.shape[1]))
    found = [Feature(lambda x: spline(x[j]), width, (j,))]
    if len(places) > 4 and is_skewed(values, u := scores(values)):
        warped = demmler_reinsch(u, np.unique(scores(places)))

        def on_scores(x: np.ndarray) -> np.ndarray:
            u = scores(x[j])
            return np.vstack([u, warped(u)[: width - 1]])

        found.append(Feature(on_scores, 1 + min(width - 1, warped.pieces.shape[1]), (j,)))
    return found


def _fixed_bends(j: int, values: np.ndarray) -> list[Feature]:
    """A few shapes of a standardized variable, which cost nothing to set up."""
    least, greatest = values.min(), values.max()
    if ((values == least) | (values == greatest)).all():
        return []

    def shapes(x: np.ndarray) -> np.ndarray:
        v = clipped(x[j])
        bump = 1 / (1 + v * v)
        return np.array([v * v / 2, 2 * v * bump, bump, v * bump * bump, v * v * v / 20])

    found = [Feature(shapes, 5, (j,))]
    if greatest > -2.5 * least > 0:  # skewed to the right
        found.append(
            Feature(lambda x: np.log(np.maximum(x[j : j + 1] / -least + 1, 0) + 0.1), 1, (j,))
        )
    return found


def product(factors: search.Product, variables: Sequence[int]) -> Feature:
    """`variables` says which covariate each of the search's variables was."""
    uses = tuple(variables[factor.variable] for factor in factors)
    own = tuple(factor._replace(variable=i) for i, factor in enumerate(factors))
    return Feature(lambda x: search.evaluate(own, clipped(x[list(uses)]))[None], 1, uses)


def _pairs(which: list[int]) -> Feature:
    left, right = np.triu_indices(len(which), 1)

    def of(x: np.ndarray) -> np.ndarray:
        some = clipped(x[which])
        return some[left] * some[right]

    return Feature(of, len(left), tuple(which))


def _kernel(which: list[int], x: np.ndarray, landmarks: np.ndarray) -> Feature:
    """Nyström's features of a Gaussian kernel, for whatever shape the other groups lack."""
    scale = len(which) ** -0.5
    centres = np.unique(np.clip(x[which][:, landmarks], -3, 3) * scale, axis=1)

    def heights(points: np.ndarray) -> np.ndarray:
        exponent = 2 * centres.T @ points
        exponent -= (centres**2).sum(0)[:, None]
        exponent -= (points**2).sum(0)
        return np.exp(exponent, out=exponent)

    sizes, axes = np.linalg.eigh(heights(centres))
    kept = sizes > 1e-7 * sizes[-1]
    mixing = (axes[:, kept] / np.sqrt(sizes[kept])).T
    return Feature(
        lambda x: mixing @ heights(np.clip(x[which], -3, 3) * scale), len(mixing), tuple(which)
    )


def _by_relevance(data: TrainingRows) -> list[int]:
    """Covariates in order of how much they, or their squares, tell of the dose or the outcome."""
    x = clipped(data.x)
    squares = x**2 - (x**3).mean(1, keepdims=True) * x
    squares -= squares.mean(1, keepdims=True)
    linear = np.vstack([np.ones(data.n), data.x])
    merit = np.zeros(len(x))
    for response, known in ((data.t, linear), (data.y, np.vstack([linear, data.t]))):
        gram = known @ known.T
        inverse = np.linalg.inv(gram + 1e-6 * np.diag(np.diagonal(gram) + 1))
        slopes = inverse @ (known @ response)
        left = response - slopes @ known
        evidence = (slopes**2 / np.diagonal(inverse))[1 : len(x) + 1]
        evidence += (squares @ left) ** 2 / ((squares**2).sum(1) + 1e-3 * data.n)
        merit += np.log1p(evidence / (left.var() + 1e-300) / 4)
    return np.argsort(-merit, kind="stable").tolist()


class Dictionary:
    """The candidate groups, as many as the rows allow. A `quick` one is smaller."""

    def __init__(self, data: TrainingRows, quick: bool) -> None:
        self.data, self.quick = data, quick
        self.room = (data.n / 1000) ** 0.25  # what most sizes grow by
        self.ranked = _by_relevance(data)
        wanted = self.size(10 if quick else 15, 6, 30)
        each = ((j, self.bends_of(j, data.x[j])) for j in self.ranked)
        self.splines = dict(itertools.islice(((j, found) for j, found in each if found), wanted))
        self.leading = self.ranked[: self.size(10 if quick else 16, 6, 30)]
        self.known: dict[Feature, np.ndarray] = {}  # values on these rows, once computed

    def size(self, at_1000_rows: int, least: int, most: int) -> int:
        return int(np.clip(round(at_1000_rows * self.room), least, most))

    def bends_of(self, j: int, values: np.ndarray) -> list[Feature]:
        return _fixed_bends(j, values) if self.quick else splines(j, values, self.size(7, 4, 14))

    def additive(self, terms: int) -> np.ndarray:
        """The columns of a plain additive model, with so many bends for each covariate."""
        curved = [feature for each in self.splines.values() for feature in each]
        bent = [feature.of(self.data.x, self.known)[:terms] for feature in curved]
        return np.vstack([np.ones(self.data.n), self.data.x, *bent])

    def margin(self, j: int, bends: int) -> Feature:
        line = Feature(lambda x: clipped(x[j : j + 1]), 1, (j,))
        return joined([line, self.splines[j][0].first(bends)]) if j in self.splines else line

    @functools.cached_property
    def groups(self) -> list[Feature]:
        found = [feature for each in self.splines.values() for feature in each]
        if self.quick or len(self.ranked) < 2:
            return found
        landmarks = self.data.spread_out(min(round(60 * self.room**2), 160))
        return [
            *found,
            _pairs(self.ranked[: self.size(10, 5, 14)]),
            _kernel(self.ranked[:8], self.data.x, landmarks),
        ]

    def around(self, products: list[Feature]) -> list[Feature]:
        """Products that a search found, and a smooth surface for the first few pairs among them."""
        pairs = dict.fromkeys(tuple(sorted(f.uses)) for f in products if len(f.uses) == 2)
        smooth = [pair for pair in pairs if self.splines.keys() & pair and not self.quick]
        terms = self.size(2, 2, 4)
        surfaces = [crossed(*(self.margin(j, terms) for j in pair)) for pair in smooth[:4]]
        return [*products, *surfaces]
