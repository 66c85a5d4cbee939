"""`CurveEstimate`, the one record between estimating and reading.

Predictions, contrasts, slopes, shifts and coefficients all take this form. Pooling, intervals,
bands and tests are functions of it, so they do not know which method, outcome or design it came
from.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxgps._errors import EstimationError
from jaxgps._inference.mixture import Mixture
from jaxgps._numerics.links import IDENTITY, Link

# The names of axes. A target is a category or a time; a point is a dose, a policy or a term.
GROUP, TARGET, IMPUTATION, POINT = "group", "target", "imputation", "point"
Label = TypeVar("Label", bound=Hashable)
OVERFLOW = (
    "The curve overflows or reaches its bound at these doses, so it has no standard error there. "
    "Use doses nearer the data."
)


Title = str | tuple[str, ...] | None


class Axis(NamedTuple):
    title: Title  # what tables call it; None where a fit has nothing along it
    labels: Sequence[Hashable]


@dataclass(frozen=True)
class CurveEstimate:
    """Estimates on named axes. Each array begins with those axes, in the order of `axes`."""

    axes: dict[str, Axis]
    value: np.ndarray  # on the scale of `link`, where intervals are symmetric
    se: np.ndarray  # its standard error
    df: np.ndarray  # its degrees of freedom; infinite for a normal interval
    link: np.ndarray  # the `Link` whose inverse gives what is reported
    # One more axis, such that the covariance between points is root·rootᵀ. Where only standard
    # errors are wanted it is left out, since it can be as wide as the sample.
    root: np.ndarray | None = None
    percentiles: np.ndarray | None = None  # one more axis: a bootstrap's two limits, as reported
    # One more axis each, for a curve with scenarios: a `Mixture`. `se` and `root` leave it out.
    offsets: np.ndarray | None = None
    chances: np.ndarray | None = None

    @classmethod
    def at(
        cls,
        points: Sequence[Hashable],
        value: np.ndarray,
        df: float,
        link: Link = IDENTITY,
        *,
        se: np.ndarray | None = None,
        root: np.ndarray | None = None,
        **more: np.ndarray,
    ) -> "CurveEstimate":
        """With the one axis of points. It needs `se` or `root`."""
        se = np.linalg.norm(np.asarray(root), axis=-1) if se is None else se
        each = np.full(len(value), df, float), np.full(len(value), link, object)
        return cls({POINT: Axis(None, points)}, value, se, each[0], each[1], root, **more)

    @property
    def mixture(self) -> Mixture | None:
        if self.offsets is None or self.chances is None:
            return None
        return Mixture(self.offsets, self.chances)

    def with_scenarios(self) -> "CurveEstimate":
        """If it has none, with the one in which it is as estimated."""
        if self.offsets is not None:
            return self
        nothing = np.zeros((*self.value.shape, 1))
        return replace(self, offsets=nothing, chances=nothing + 1)

    @property
    def covariance(self) -> np.ndarray:
        """Between points."""
        assert self.root is not None
        product = self.root @ self.root.mT
        return (product + product.mT) / 2

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}

    def leading(self, name: str) -> "CurveEstimate":
        """With that axis first."""
        place = list(self.axes).index(name)
        arrays = {key: np.moveaxis(values, place, 0) for key, values in self._arrays().items()}
        return CurveEstimate({name: self.axes[name]} | self.axes, **arrays)

    def take(self, name: str, position: int) -> "CurveEstimate":
        """At one position along that axis, and without it."""
        arrays = {key: values[position] for key, values in self.leading(name)._arrays().items()}
        return CurveEstimate({k: axis for k, axis in self.axes.items() if k != name}, **arrays)

    def each(self, name: str) -> Iterator[tuple[Hashable, "CurveEstimate"]]:
        """Each label of that axis, with what stands there."""
        return ((label, self.take(name, j)) for j, label in enumerate(self.axes[name].labels))

    def combined(self, matrix: np.ndarray) -> "CurveEstimate":
        """Linear combinations of the points, one for each row of the matrix."""
        assert self.root is not None and list(self.axes) == [POINT]
        value, root = matrix @ self.value, matrix @ self.root
        return CurveEstimate.at(range(len(value)), value, self.df.min(), root=root)


def stack(name: str, title: Title, parts: Mapping[Label, CurveEstimate]) -> CurveEstimate:
    """Along a new first axis. Narrower roots and mixtures gain columns of zeros."""
    if any(part.mixture for part in parts.values()):
        parts = {label: part.with_scenarios() for label, part in parts.items()}

    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        width, others = max(each.shape[-1] for each in arrays), [(0, 0)] * (arrays[0].ndim - 1)
        return np.stack(
            [
                each
                if each.shape[-1] == width
                else np.pad(each, [*others, (0, width - each.shape[-1])])
                for each in arrays
            ]
        )

    first, each = next(iter(parts.values())), [part._arrays() for part in parts.values()]
    arrays = {key: stacked([part[key] for part in each]) for key in each[0]}
    return CurveEstimate({name: Axis(title, list(parts))} | first.axes, **arrays)


def over_imputations(parts: Iterable[CurveEstimate]) -> CurveEstimate:
    """One data set counts as one imputation."""
    return stack(IMPUTATION, None, dict(enumerate(parts)))


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root has no arbitrary signs, so equal fits get equal roots."""
    if not np.isfinite(covariance).all():
        raise EstimationError(OVERFLOW)
    sizes, directions = np.linalg.eigh(covariance)
    sizes = np.where(sizes > 1e-15 * sizes[..., -1:], sizes, 0)
    return directions * np.sqrt(sizes)[..., None, :] @ directions.mT
