"""Functions of the covariates, in groups that share a ridge penalty.

They are penalized cubic regression splines in Demmler–Reinsch form, products of pairs, and tensor
products of splines. The splines on normal scores, the screening of covariates and the choice of
groups are ours.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxgps._nuisance.penalized import mars
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.settings import Settings
from jaxgps._numerics.splines import NormalScores, Spline, demmler_reinsch, place_knots

_CLIP = 4.0  # standard deviations, beyond which a covariate stops growing in products
_SKEWED = 0.97  # a variable's correlation with its normal scores, below which it gets both scales
_SKEWED_KNOTS = 5  # that a covariate needs for that
# Without splines, a variable is skewed if its top is so many times as far from the mean as its
# bottom. It then gets the logarithm of its distance from the bottom, plus a share of the mean's.
_LONG_TAIL, _LOG_SHIFT = 2.5, 0.1
_NOTABLE = 4.0  # the z² beyond which a covariate's relevance grows only as the logarithm
# A covariate without a spline has a square, a wave and a bump, if it has so many rows for each.
_ROWS_PER_SHAPE = (10, 50, 50)
_SHAPING_ROWS = 4000  # that are enough to order a spline's columns by their smoothness
_START_COLUMNS = 2  # of each covariate's spline, in the model from which MARS starts


@dataclass(frozen=True, eq=False)
class Feature:
    """Columns × rows, from variables × rows. The variables begin with the covariates."""

    make: Callable[..., np.ndarray]  # from the values of its parts, or else from the variables
    width: int  # the number of columns
    uses: tuple[int, ...]  # the variables that it reads
    linear: bool = False  # whether its columns are those variables themselves
    parts: tuple["Feature", ...] = ()  # the features that it is made from
    spline: Spline | None = None  # if it is that of the one variable that it reads

    def of(self, x: np.ndarray, cache: dict["Feature", np.ndarray]) -> np.ndarray:
        """`cache` has features' values on these rows, and gains those that are computed here."""
        if self not in cache:
            cache[self] = self.make(*[part.of(x, cache) for part in self.parts] or [x])
        return cache[self]

    @classmethod
    def from_spline(cls, spline: Spline, j: int) -> "Feature":
        return cls(lambda x: spline(x[j]), spline.pieces.shape[1], (j,), spline=spline)

    def first(self, count: int) -> "Feature":
        if self.spline is not None:  # whose other columns would take several times as long
            return Feature.from_spline(self.spline.first(count), *self.uses)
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


def tensor_product(a: Feature, b: Feature) -> Feature:
    width = a.width * b.width
    return Feature(
        lambda u, v: (u[:, None] * v).reshape(width, -1), width, a.uses + b.uses, parts=(a, b)
    )


def is_skewed(values: np.ndarray, scores: np.ndarray) -> bool:
    """Whether the values are so far from their normal scores that both scales are worth trying."""
    return bool(np.corrcoef(values, scores)[0, 1] < _SKEWED)


def splines(j: int, values: np.ndarray, knots: int) -> list[Feature]:
    """What a spline adds to a variable's line; if it is skewed, on its normal scores as well."""
    ordered = np.sort(values)
    places = place_knots(ordered, knots)
    if len(places) < 3:
        return []
    if len(places) == knots:  # or a rare value might be lost
        step = 1 + len(ordered) // _SHAPING_ROWS
        values = ordered[step // 2 :: step]
    spline, scores = demmler_reinsch(values, places), NormalScores.of(ordered)
    width = min(spline.pieces.shape[1], len(places) - 2 if len(places) < knots else knots - 1)
    found = [Feature.from_spline(spline.first(width), j)]
    if len(places) >= _SKEWED_KNOTS and is_skewed(values, u := scores(values)):
        warped = demmler_reinsch(u, np.unique(scores(places)))

        def on_scores(x: np.ndarray) -> np.ndarray:
            u = scores(x[j])
            return np.vstack([u, warped(u)[: width - 1]])

        found.append(Feature(on_scores, 1 + min(width - 1, warped.pieces.shape[1]), (j,)))
    return found


def _shapes(values: np.ndarray) -> list[np.ndarray]:
    """Return five smooth shapes of standardized values, from the commonest to the rarest."""
    v = clipped(values)
    bump = 1 / (1 + (square := v * v))
    wave = v * bump
    return [square / 2, 2 * wave, bump, wave * bump, square * v / 20]


def _has_two_values(values: np.ndarray) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def _one_shape(shape: int, which: list[int]) -> Feature:
    """Return the same shape of each of these covariates."""
    return Feature(lambda x: _shapes(x[which])[shape], len(which), tuple(which))


def fixed_shapes(j: int, values: np.ndarray) -> list[Feature]:
    """A few shapes of a standardized variable, which need no knots and so no time to set up."""
    if _has_two_values(values):
        return []
    least, greatest = values.min(), values.max()
    found = [Feature(lambda x: np.array(_shapes(x[j])), 5, (j,))]
    if greatest > -_LONG_TAIL * least > 0:
        found.append(
            Feature(
                lambda x: np.log(np.maximum(x[j : j + 1] / -least + 1, 0) + _LOG_SHIFT), 1, (j,)
            )
        )
    return found


def product(factors: mars.Product, variables: Sequence[int]) -> Feature:
    """`variables` says which covariate each of the search's variables was."""
    uses = tuple(variables[factor.variable] for factor in factors)
    own = tuple(factor._replace(variable=i) for i, factor in enumerate(factors))
    return Feature(lambda x: mars.evaluate(own, clipped(x[list(uses)]))[None], 1, uses)


def _pairs(which: list[int]) -> Feature:
    ends = np.cumsum([0, *range(len(which) - 1, 0, -1)]).tolist()

    def of(x: np.ndarray) -> np.ndarray:
        some, found = clipped(x[which]), np.empty((ends[-1], x.shape[1]))
        for i, (start, stop) in enumerate(itertools.pairwise(ends)):
            np.multiply(some[i], some[i + 1 :], out=found[start:stop])
        return found

    return Feature(of, ends[-1], tuple(which))


def _by_relevance(data: TrainingRows) -> list[int]:
    """Covariates in order of the z² of their lines and squares, for the dose and the outcome."""
    # A rate from little person-time is mostly noise.
    time = np.ones(data.n) if data.person_time is None else data.person_time
    root = np.sqrt(time / time.mean())
    x = clipped(data.x)
    squares, x = x * x * root, x * root
    squares -= np.vecdot(squares, x)[:, None] / data.n * x
    squares -= (squares @ root / data.n)[:, None] * root
    linear, t, y = np.vstack([root, data.x * root]), data.t * root, data.y * root
    merit = np.zeros(len(x))
    for response, model in ((t, linear), (y, np.vstack([linear, t]))):
        gram = model @ model.T
        inverse = np.linalg.inv(gram + 1e-6 * np.diag(np.diagonal(gram) + 1))
        slopes = inverse @ (model @ response)
        left = response - slopes @ model
        evidence = (slopes**2 / np.diagonal(inverse))[1 : len(x) + 1]
        evidence += (squares @ left) ** 2 / ((squares**2).sum(1) + 1e-3 * data.n)
        merit += np.log1p(evidence / (left.var() + 1e-300) / _NOTABLE)
    return np.argsort(-merit, kind="stable").tolist()


class Dictionary:
    """The candidate groups, as many as the settings allow for these rows.

    Attributes:
        ranked: The covariates, the most relevant first.
        leading: The first of them.
        splines: The nonlinear groups of each covariate that has any.
        cache: As for `Feature.of`, on these rows.
    """

    def __init__(self, data: TrainingRows, settings: Settings) -> None:
        self.data, self.settings, self.ranked = data, settings, _by_relevance(data)
        self.leading = self.ranked[: settings.leading(data.n)]
        each = ((j, found) for j in self.ranked if (found := self.nonlinear(j, data.x[j])))
        self.splines = dict(itertools.islice(each, settings.smoothed(data.n)))
        self.cache: dict[Feature, np.ndarray] = {}
        self._margins: dict[tuple[int, int], Feature] = {}  # so that terms share their values

    def nonlinear(self, j: int, values: np.ndarray) -> list[Feature]:
        knots = self.settings.knots
        return fixed_shapes(j, values) if knots is None else splines(j, values, knots(self.data.n))

    @functools.cached_property
    def additive(self) -> np.ndarray:
        """The columns of a small additive model, from which MARS starts."""
        each = (feature for found in self.splines.values() for feature in found)
        smooth = [feature.of(self.data.x, self.cache)[:_START_COLUMNS] for feature in each]
        return np.vstack([np.ones(self.data.n), self.data.x, *smooth])

    def margin(self, j: int, columns: int) -> Feature:
        """A covariate's line and the first columns of its spline, for use in a product."""
        if (j, columns) not in self._margins:
            margin = Feature(lambda x: clipped(x[j : j + 1]), 1, (j,))
            if columns and j in self.splines:
                margin = joined([self.margin(j, 0), self.splines[j][0].first(columns)])
            self._margins[j, columns] = margin
        return self._margins[j, columns]

    @functools.cached_property
    def groups(self) -> list[Feature]:
        """Those that both models are always offered."""
        pairs = _pairs(self.ranked[: self.settings.paired(self.data.n)])
        splines = [feature for each in self.splines.values() for feature in each]
        return [*splines, *self._shapes_of_the_rest(), pairs]

    def _shapes_of_the_rest(self) -> list[Feature]:
        """Return a group for each of a few shapes, of the covariates that have no spline.

        Many curved effects may each be too weak to detect, and yet add up to strong confounding. A
        penalty that they share learns of them together.
        """
        x, n = self.data.x, self.data.n
        rest = [j for j in self.ranked if j not in self.splines and not _has_two_values(x[j])]
        return [_one_shape(i, rest[: n // rows]) for i, rows in enumerate(_ROWS_PER_SHAPE)]

    def with_tensors(self, products: list[Feature]) -> list[Feature]:
        """Products that MARS found, and a tensor product for the first few pairs among them."""
        pairs = dict.fromkeys(tuple(sorted(f.uses)) for f in products if len(f.uses) == 2)
        smooth = [pair for pair in pairs if self.splines.keys() & pair][: self.settings.tensors]
        columns = self.settings.covariate_margin(self.data.n)
        return products + [tensor_product(*(self.margin(j, columns) for j in p)) for p in smooth]
