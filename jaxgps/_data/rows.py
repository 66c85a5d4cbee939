"""The records that hold a study's numbers. Shapes are those of one row, or of one dose."""

from typing import Any, Generic, NamedTuple, cast

from jax import Array

from jaxgps._numerics.arrays import A
from jaxgps._runtime.blocks import Tree


class Rows(NamedTuple, Generic[A]):
    """All n rows along a first axis, or under `vmap` one of them."""

    t: A  # the exposure
    z: A  # p: the exposure model's design, the paper's Z̃
    x: A  # k: the curve's basis, the paper's T̃
    y: Tree  # the response, in whatever form the outcome's model takes it
    offset: A | None = None  # added to the linear predictor
    own: Tree = None  # a record of the columns that only one estimator reads
    products: A | None = None  # of pairs among z and t, which resamples share
    # Under a two-part density: 1 if the row had any dose. If it had none, t is a placeholder.
    dosed: A | None = None
    # Under a model of dropout: 1 if the row has an outcome (y is a placeholder if not); its design.
    followed: A | None = None
    f: A | None = None
    factor: A | None = None  # by which those two models weight its outcome
    # For a rate that is standardized to person-time: the row's time at risk, on any scale. It is
    # None if all rows count alike, and a placeholder in a row that has no outcome.
    person_time: A | None = None
    dropout_weight: A | None = None  # by which a row's person-time stands for that of dropouts

    def for_outcome(self, weights: Array) -> Array:
        return weights if self.factor is None else weights * cast(Array, self.factor)

    def for_population(self, weights: Array) -> Array:
        """Multiply by how much of the curve's population each row is: its person-time, if any."""
        for part in (self.person_time, self.dropout_weight):
            weights = weights if part is None else weights * cast(Array, part)
        return weights

    def population_weights(self, c: Array) -> Array:
        """Share the total of the case weights `c` among the rows as their person-time is shared.

        The total is kept because solvers take it for the size of the sample.
        """
        if self.person_time is None:
            return c
        weights = self.for_population(c)
        return weights * (c.sum() / weights.sum())

    def for_amount(self, weights: Array) -> Array:
        return weights if self.dosed is None else weights * cast(Array, self.dosed)


def named_row(row: Any, own: Tree = None) -> Rows:
    """A row as users pass it: a dict, which need hold only what the equation reads."""
    return Rows(**{name: row.get(name) for name in ("t", "z", "x", "y", "offset")}, own=own)


class Doses(NamedTuple, Generic[A]):
    """Places at which to evaluate a curve, with the fields of `Rows` by those names."""

    t: A
    x: A
    dosed: A | None = None
    level: A | None = None  # which of a response's several means is wanted
