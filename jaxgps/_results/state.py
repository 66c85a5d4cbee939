"""The records that a result's state may hold. tests/io/test_state.py pins their fields."""

import re

import pandas as pd

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.joint_basis import JointBasis, Levels, Part, Variable
from jaxgps._data.many_levels import ManyLevels
from jaxgps._data.rows import Rows
from jaxgps._data.study import Study
from jaxgps._inference.bootstrap import Bootstrap
from jaxgps._inference.curve import DoseTerms, Observed
from jaxgps._inference.linking import Linking
from jaxgps._inference.sampling import Sampling
from jaxgps._inference.scenarios import Places, Scenarios
from jaxgps._inference.wald import Test
from jaxgps._io import pickle_3, row_labels
from jaxgps._io.state import Kind, State, fields_of
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.balanced import BalanceColumns
from jaxgps._methods.doubly_robust import OutcomeColumns
from jaxgps._methods.flexible.estimator import SurfaceColumns, SurfaceConstants
from jaxgps._methods.g_computation import Grid
from jaxgps._methods.method import Method
from jaxgps._methods.registry import METHODS
from jaxgps._methods.stratified.estimator import ScoreColumns, StrataPlan
from jaxgps._methods.weighted import WeightColumns
from jaxgps._nuisance.densities import (
    ExposureModel,
    Likelihood,
    Normal,
    plain_density,
    restore_density,
)
from jaxgps._nuisance.sequential import JointDoses
from jaxgps._numerics.chebyshev import Pieces
from jaxgps._numerics.links import IDENTITY, LOG, LOGIT, Link
from jaxgps._numerics.local_terms import LocalTerms
from jaxgps._numerics.shapes import Shapes
from jaxgps._numerics.splines import NormalScores, Spline
from jaxgps._numerics.whitening import Whitening
from jaxgps._outcomes import registry  # noqa: F401, so that every outcome's class is known
from jaxgps._outcomes.curves import CoefficientCurve
from jaxgps._outcomes.glm.families import family_named
from jaxgps._outcomes.model import OutcomeModel
from jaxgps._outcomes.outcome import Outcome, Target
from jaxgps._outcomes.survival.follow_up import FollowUp
from jaxgps._results.about import About, Sketch
from jaxgps._results.breakpoints import Breakpoint
from jaxgps._results.fitted import Fitted
from jaxgps._results.region import Extent, Region
from jaxgps._results.saved import Saved, SavedCurves
from jaxgps._results.subgroups import SavedSubgroups, Subgroups
from jaxgps._results.tabulated import TableBasis, TableCurve
from jaxgps._runtime.blocks import Tree
from jaxgps._stack.estimator import Adjustment

_LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT)}


def _read_link(state: State) -> Link:
    return _LINKS.get(state["name"]) or family_named(state["name"])


def _write_study(study: Study) -> State:
    def recipe(basis: Tree) -> Tree:
        return basis.recipe()

    basis = study.basis.with_bases(recipe)
    return fields_of(study) | {"basis": basis}


def _read_study(state: State) -> Study:
    def of_part(recipe: Tree) -> CurveBasis:
        return CurveBasis.from_recipe(recipe, state["points"][recipe["exposure"]])

    if isinstance(basis := state["basis"], JointBasis):
        state["basis"] = basis.with_bases(of_part)
    else:
        state["basis"] = CurveBasis.from_recipe(basis, state["rows"].t)
    if "missing" not in state:  # earlier releases kept the counts only in words
        each = re.findall(r"(.+?) ([\d,]*\d)(?:, |$)", state["described"].get("missing", ""))
        state["missing"] = {name: int(count.replace(",", "")) for name, count in each}
    return Study(**state)


def _write_analysis(analysis: Analysis) -> State:
    """Devices belong to one process."""
    return {name: value for name, value in fields_of(analysis).items() if name != "devices"}


def _write_density(model: ExposureModel) -> State:
    return {"given": plain_density(model)}


# All that a saved file may hold. Building none of them runs a formula or any code of the file's.
ROWLESS = [
    Kind(Link, lambda link: {"name": link.name}, _read_link),
    *map(Kind, (Saved, SavedSubgroups, SavedCurves, About, Sketch, Test, Target)),
    *map(Kind, (Outcome, OutcomeModel, CoefficientCurve, TableCurve)),
    *map(Kind, (DoseTerms, TableBasis, Pieces, Whitening, Observed)),
    *map(Kind, (LocalTerms, Scenarios, Shapes, Places, Breakpoint)),
    *map(Kind, (JointBasis, Part, Levels, Variable, Spline, Region, Extent, NormalScores)),
]
WITH_ROWS = [
    *ROWLESS,
    Kind(Study, _write_study, _read_study),
    *map(Kind, pickle_3.EARLIER_METHODS.values()),  # before Method, which stores only a name
    Kind(
        Method,
        lambda method: {"name": method.name, "options": fields_of(method.stored())},
        lambda state: METHODS[state["name"]](**state["options"]),
    ),
    *(
        Kind(kind, _write_density, lambda state: restore_density(state["given"]))
        for kind in (Normal, Likelihood)
    ),
    Kind(Analysis, _write_analysis),
    Kind(pd.Index, row_labels.plain, row_labels.restore),
    *map(Kind, (Fitted, Subgroups, Linking, Adjustment, Bootstrap, Rows, Sampling)),
    *map(Kind, (FollowUp, WeightColumns, OutcomeColumns, Grid, ScoreColumns, StrataPlan)),
    *map(Kind, (SurfaceColumns, SurfaceConstants, JointDoses, BalanceColumns, ManyLevels)),
]
