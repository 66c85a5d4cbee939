"""The state of an `MFit`."""

import pickle
from typing import Any

import cloudpickle

from jaxgps._inference.bootstrap import Bootstrap
from jaxgps._inference.sampling import Sampling
from jaxgps._io import row_labels
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.solved_stack import Stack, StageFit, View
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._results.parameter_labels import Layout
from jaxgps._results.pickling.fit_state import State, build, fields

_STACK_KEYS = ("theta", "influence", "bread", "covariance", "notes")
_VIEW_KEYS = ("value", "jacobian", "draws")


def plain(view: Any) -> State:
    stack, data = view.stack, view.stack.data
    # The user's functions and pytrees go through cloudpickle, which can take a lambda.
    functions = tuple(stage.function for stage in stack.stages)
    users = functions, stack.parts, view.functions, data.rows, data.text_columns
    return {
        **{key: getattr(stack, key) for key in _STACK_KEYS},
        **{key: getattr(view, key) for key in _VIEW_KEYS},
        "users": cloudpickle.dumps((*users, fields(stack.layout), fields(view.layout))),
        "traits": [vars(stage) | {"function": None} for stage in stack.stages],
        "fits": [fields(fit) for fit in stack.fits],
        "c": data.c,
        "sampling": fields(data.sampling),
        "index": row_labels.plain(data.index),
        "bootstrap": fields(stack.bootstrap),
    }


def restore(state: State) -> View:
    stages, parts, functions, rows, text, whole, shown = pickle.loads(state["users"])
    state = {"notes": (), "traits": [{}] * len(stages), "fits": [{}] * len(stages)} | state
    index = row_labels.restore(state["index"])
    stack = Stack(
        tuple(Stage(**t | {"function": f}) for f, t in zip(stages, state["traits"], strict=True)),
        tuple(StageFit(**fit) for fit in state["fits"]),
        parts,
        Layout(**whole),
        OwnData(rows, state["c"], Sampling(**state["sampling"]), index, text),
        bootstrap=build(Bootstrap, state["bootstrap"]),
        **{key: state[key] for key in _STACK_KEYS},
    )
    return View(stack, functions, Layout(**shown), **{key: state[key] for key in _VIEW_KEYS})
