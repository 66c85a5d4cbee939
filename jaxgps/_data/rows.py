"""The typed records that hold a study's data."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

# Named shapes. p counts the exposure model's columns and k the curve's, each with its intercept.
Weights = Float[Array, " n"]
Labels = Int[Array, " n"]
Coefficients = Float[Array, " k"]
Params = dict[str, Array]


class FollowUp(NamedTuple):
    """A time to an event. Ranks count the distinct times of exit up to a time."""

    time: Float[Array, "*n"]
    event: Float[Array, "*n"]
    rank: Int[Array, "*n"]
    entry: Float[Array, "*n"] | None = None
    entry_rank: Int[Array, "*n"] | None = None


class Rows(NamedTuple):
    """All n rows, or under `vmap` one of them."""

    t: Float[Array, "*n"]  # the exposure
    z: Float[Array, "*n p"]  # the exposure model's design, the paper's Z̃
    x: Float[Array, "*n k"]  # the curve's basis, the paper's T̃
    y: Float[Array, "*n"]
    offset: Float[Array, "*n"] | None = None
    own: Any = None  # a record of the columns that only one estimator reads
    products: Float[Array, "*n pairs"] | None = None  # of z and t, which resamples share
    # Under a two-part density: 1 if the row had any dose. If it had none, t is a placeholder.
    dosed: Float[Array, "*n"] | None = None
    # Under a model of dropout: 1 if the row has an outcome (y is a placeholder if not); its design.
    followed: Float[Array, "*n"] | None = None
    f: Float[Array, "*n d"] | None = None
    factor: Float[Array, "*n"] | None = None  # by which those two models weight its outcome
    # An outcome that one number cannot hold: a category's code (or each one's chance), or a
    # `FollowUp`. y is then a yes or no summary of it, for the checks.
    full: Any = None

    def for_outcome(self, weights: Any) -> Any:
        return weights if self.factor is None else weights * self.factor

    def for_amount(self, weights: Any) -> Any:
        return weights if self.dosed is None else weights * self.dosed


def named_row(row: Any, own: Any = None) -> Rows:
    """A row as users pass it: a dict, which need hold only what the equation reads."""
    return Rows(**{name: row.get(name) for name in ("t", "z", "x", "y", "offset")}, own=own)


class Doses(NamedTuple):
    """Places at which to evaluate a curve."""

    t: Float[Array, "*doses"]
    x: Float[Array, "*doses k"]
    dosed: Float[Array, "*doses"] | None = None
    level: Int[Array, "*doses"] | None = None  # the category whose chance is wanted
