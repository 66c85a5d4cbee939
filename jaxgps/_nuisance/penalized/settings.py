"""How many terms a model is offered, and how many steps it is given. The numbers are ours."""

from typing import NamedTuple


class Size(NamedTuple):
    """A count that grows as the fourth root of the number of rows, between bounds."""

    at_1000_rows: int
    least: int
    most: int

    def __call__(self, n: int) -> int:
        return min(max(round(self.at_1000_rows * (n / 1000) ** 0.25), self.least), self.most)


class Settings(NamedTuple):
    """The defaults are those of `y ~ s(t)`. Covariates are taken in order of relevance."""

    leading: Size = Size(16, 6, 30)  # covariates offered to MARS and to the models of variance
    smoothed: Size = Size(15, 6, 30)  # covariates that get a spline
    knots: Size | None = Size(7, 4, 14)  # of each; with None, fixed shapes stand in for splines
    paired: Size = Size(10, 5, 14)  # covariates whose products in pairs make one group
    modifiers: Size = Size(12, 6, 24)  # covariates that multiply the dose
    dose_margin: Size = Size(3, 2, 6)  # columns of the dose's spline in an interaction
    covariate_margin: Size = Size(2, 2, 4)  # columns of a covariate's spline in a tensor product
    tensors: int = 4  # tensor products, for the first interactions that MARS finds
    higher_order: bool = True  # whether interactions with the dose get their higher-order terms
    dose_factors: int = 2  # columns of the dose's spline that MARS may use as factors
    exposure_products: Size = Size(8, 2, 20)  # MARS's forward steps for the dose
    outcome_products: Size = Size(12, 3, 30)  # and for the outcome
    # REML updates before each IRLS step:
    exposure_schedule: tuple[int, ...] = (6,)
    linear_schedule: tuple[int, ...] = (10,)  # for the surface under the identity link
    glm_schedule: tuple[int, ...] = (5, 4, 3, 0)  # and under any other
    precision_weights: bool = True  # whether a heteroscedastic outcome is fitted again, weighted
    heaps: bool = True  # whether the GPS has point masses


FULL = Settings()
# For the working models behind the diagnostics, which every method's fit pays for.
SMALL = Settings(
    leading=Size(10, 6, 30),
    smoothed=Size(10, 6, 30),
    knots=None,
    paired=Size(0, 0, 0),
    tensors=0,
    higher_order=False,
    dose_factors=1,
    exposure_products=Size(4, 2, 20),
    outcome_products=Size(5, 3, 30),
    exposure_schedule=(3,),
    linear_schedule=(5,),
    glm_schedule=(4, 1),
    precision_weights=False,
    heaps=False,
)
