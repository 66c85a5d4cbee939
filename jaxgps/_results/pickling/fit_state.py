"""The state of a `Fit`. A change to its keys, or to the fields that they list, is a new format."""

import math
import pickle
from typing import Any

import cloudpickle

from jaxgps._data.curve_basis import CurveBasis
from jaxgps._data.rows import FollowUp, Rows
from jaxgps._data.study import Study
from jaxgps._inference.bootstrap import Bootstrap
from jaxgps._inference.sampling import Sampling
from jaxgps._io import row_labels
from jaxgps._methods.method import Analysis, Method, standardized
from jaxgps._methods.registry import METHODS
from jaxgps._nuisance import densities
from jaxgps._nuisance.densities import DENSITIES, Density, ExposureModel, Likelihood
from jaxgps._numerics.whitening import Whitening
from jaxgps._outcomes.registry import outcome_named
from jaxgps._stack.estimator import Adjustment

State = dict[str, Any]
_RENAMED = {
    "surface_pull": "surface_score",
    "correction_pull": "correction_score",
    "curve_slope": "curve_mu_eta",
}
STUDY_KEYS = (
    "c",
    "baselines",
    "outcome_shift",
    "outcome",
    "described",
    "dropped",
    "df",
    "levels",
    "horizon",
    "variables",
)
_EARLIER: State = {"df": math.inf, "levels": (), "horizon": None, "variables": (), "full": None}
ANALYSIS_KEYS = (
    "variance",
    "theta",
    "covariance",
    "influence",
    "details",
    "notes",
)


def fields(record: Any) -> State | None:
    """Those of a dataclass or named tuple, without copies."""
    if record is None:
        return None
    return record._asdict() if hasattr(record, "_asdict") else dict(vars(record))


def build(kind: Any, state: State | None) -> Any:
    return None if state is None else kind(**{_RENAMED.get(k, k): v for k, v in state.items()})


def plain_density(model: ExposureModel) -> str | float | State:
    """A name, a t distribution's degrees of freedom, or a user's own density with its code."""
    for name, known in DENSITIES.items():
        if model == known:
            return name
    assert isinstance(model, Likelihood)
    if (df := densities.student_df(model.density)) is not None:
        return df
    return vars(model.density) | {"log_pdf": cloudpickle.dumps(model.density.log_pdf)}


def _restore_density(state: str | float | State) -> ExposureModel:
    if isinstance(state, str):
        return DENSITIES[state]
    if isinstance(state, dict):
        return Likelihood(Density(**state | {"log_pdf": pickle.loads(state["log_pdf"])}))
    return Likelihood(densities.student_t(state))


def plain_choices(method: Method, family: Any) -> State:
    options = method.plain_options()
    if "density" in options:
        options["density"] = plain_density(options["density"])
    return {"method": method.name, "options": options, "family": family.name}


def restore_choices(state: State) -> tuple[Method, Any]:
    options = dict(state["options"])
    if "density" in options:
        options["density"] = _restore_density(options["density"])
    return METHODS[state["method"]](**options), outcome_named(
        state["family"], len(state.get("levels", ()))
    )


def plain(analysis: Analysis) -> State:
    study, sample = analysis.study, analysis.problem.sample
    return {
        **plain_choices(analysis.method, analysis.family),
        **{key: getattr(study, key) for key in STUDY_KEYS},
        **{key: getattr(analysis, key) for key in ANALYSIS_KEYS},
        "rows": {
            name: getattr(study.rows, name)
            for name in ("t", "z", "x", "y", "offset", "followed", "f")
        },
        "full": study.rows.full if study.levels else fields(study.rows.full),
        "sampling": fields(study.sampling),
        "index": row_labels.plain(study.index),
        "covariates": fields(study.covariates),
        "curve": fields(study.curve),
        "basis": study.basis.recipe(),
        "own": fields(sample.rows.own),
        "shared": fields(sample.shared),
        "adjustment": fields(analysis.adjustment),
        "bootstrap": fields(analysis.bootstrap),
    }


def restore(state: State) -> Analysis:
    state = _EARLIER | state
    full = state["full"] if state["levels"] else build(FollowUp, state["full"])
    method, family = restore_choices(state)
    index = row_labels.restore(state["index"])
    study = Study(
        rows=Rows(**state["rows"], full=full),
        family=family,
        given={},  # `own` holds what the method took from it
        sampling=Sampling(**state["sampling"]),
        index=index,
        covariates=Whitening(**state["covariates"]),
        curve=Whitening(**state["curve"]),
        basis=CurveBasis.from_recipe(state["basis"], state["rows"]["t"][: len(index)]),
        **{key: state[key] for key in STUDY_KEYS},
    )
    estimator = method.estimator(family, len(study.c))
    problem = standardized(study, estimator)
    rows = problem.sample.rows._replace(own=build(estimator.Own, state["own"]))
    return Analysis(
        method=method,
        study=study,
        problem=problem.having(rows=rows, shared=build(estimator.Shared, state["shared"])),
        adjustment=Adjustment(**state["adjustment"]),
        bootstrap=build(Bootstrap, state["bootstrap"]),
        **{key: state[key] for key in ANALYSIS_KEYS},
    )
