"""The state of an `MFit`."""

import pickle

import cloudpickle

from jaxgps._inference.bootstrap import Bootstrap
from jaxgps._inference.sampling import Sampling
from jaxgps._io import pickle_1, row_labels
from jaxgps._io.state import State
from jaxgps._mestimation.data import OwnData
from jaxgps._mestimation.solved_stack import Stack, StageFit, View
from jaxgps._mestimation.solver.stage import Stage
from jaxgps._results.parameter_labels import Layout
from jaxgps._runtime.blocks import Tree
from jaxgps._runtime.frozen import Frozen

_STACK_KEYS = ("theta", "influence", "bread", "covariance", "notes")
_VIEW_KEYS = ("value", "jacobian", "draws")


def _fields(value: Tree) -> State | None:
    return None if value is None else dict(vars(value))


def _code(function: Tree) -> Tree:
    return function.plain() if isinstance(function, Frozen) else function


def plain(view: Tree) -> State:
    stack, data = view.stack, view.stack.data
    # The user's functions and pytrees go through cloudpickle, which can take a lambda.
    functions = tuple(_code(stage.function) for stage in stack.stages)
    users = functions, stack.parts, view.derived, data.rows, data.text_columns
    return {
        **{key: getattr(stack, key) for key in _STACK_KEYS},
        **{key: getattr(view, key) for key in _VIEW_KEYS},
        "users": cloudpickle.dumps((*users, _fields(stack.layout), _fields(view.layout))),
        "traits": [vars(stage) | {"function": None} for stage in stack.stages],
        "fits": [_fields(fit) for fit in stack.fits],
        "c": data.c,
        "sampling": _fields(data.sampling),
        "index": row_labels.plain(data.index),
        "bootstrap": _fields(stack.bootstrap),
    }


def restore(state: State) -> View:
    state = _from_format_1(state) if state["format"] == 1 else state
    # Earlier releases stored bare functions, and those of `delta` in place of `derived`.
    functions, parts, derived, rows, text, whole, shown = pickle.loads(state["users"])
    state = {"notes": (), "traits": [{}] * len(functions), "fits": [{}] * len(functions)} | state
    index = row_labels.restore(state["index"])
    stages = (Stage(**t | {"function": f}) for f, t in zip(functions, state["traits"], strict=True))
    stack = Stack(
        tuple(stage.frozen(parts, i, rows) for i, stage in enumerate(stages)),
        tuple(StageFit(**fit) for fit in state["fits"]),
        parts,
        Layout(**whole),
        OwnData(rows, state["c"], Sampling(**state["sampling"]), index, text),
        bootstrap=state["bootstrap"] and Bootstrap(**state["bootstrap"]),
        **{key: state[key] for key in _STACK_KEYS},
    )
    return View(stack, bool(derived), Layout(**shown), **{key: state[key] for key in _VIEW_KEYS})


def _from_format_1(state: State) -> State:
    view = pickle_1.read(state)
    data = view.stack.data
    view.derived, data.sampling = view.function is not None, Sampling(data.cluster, data.weighted)
    view.stack.notes, view.stack.stages = (), [Stage(each) for each in view.stack.stages]
    view.stack.fits = [StageFit()] * len(view.stack.stages)
    return plain(view)
