"""A result's state: its records as built-in values and NumPy arrays, for pickles and saved files.

A record is a dict of its fields, with its class's name under "record". So no module is named, and a
class may move. Renaming a class or a field makes a new format, and needs a migration; a new field
with a default does not. Reading builds only the kinds that the reader lists.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxgps._runtime.blocks import Tree

State = dict[str, Tree]
_TAG = "record"


class Kind(NamedTuple):
    """A class that may be stored. By default its subclasses may too, each by its own fields."""

    base: type
    write: Callable[[Tree], Mapping[str, Tree]] | None = (
        None  # for one that is stored in another way
    )
    read: Callable[[Tree], Tree] | None = None


def record(name: str, /, **fields: Tree) -> State:
    return {_TAG: name, **fields}


def mapping(items: Iterable[tuple[Tree, Tree]]) -> State:
    """A dict whose keys need not be text."""
    return record("dict", items=[list(item) for item in items])


def sequence(items: Iterable[Tree]) -> State:
    """A tuple, which JSON would give back as a list."""
    return record("tuple", items=list(items))


def fields_of(value: Tree) -> State:
    """Those of a dataclass or a named tuple, without copies."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}


def to_state(value: Tree, kinds: Sequence[Kind]) -> Tree:
    def stored(inner: Tree) -> Tree:
        return to_state(inner, kinds)

    if kind := next((each for each in kinds if isinstance(value, each.base)), None):
        name, fields = (
            (kind.base, kind.write(value)) if kind.write else (type(value), fields_of(value))
        )
        return record(name.__name__, **{key: stored(each) for key, each in fields.items()})
    if type(value).__module__.startswith("jaxgps"):
        raise TypeError(f"{type(value).__name__} is not among the kinds that may be stored.")
    if isinstance(value, dict):
        return mapping((stored(key), stored(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else sequence)(map(stored, value))
    return value


def _by_fields(kind: type[object]) -> Iterator[tuple[str, Callable[[State], Tree]]]:
    yield kind.__name__, lambda fields: kind(**fields)
    for subclass in kind.__subclasses__():
        yield from _by_fields(subclass)


def from_state(state: Tree, kinds: Sequence[Kind]) -> Tree:
    readers = dict(pair for each in kinds if not each.read for pair in _by_fields(each.base))
    readers |= {each.base.__name__: each.read for each in kinds if each.read}
    readers |= {"dict": lambda v: dict(v["items"]), "tuple": lambda v: tuple(v["items"])}

    def built(node: Tree) -> Tree:
        if isinstance(node, list):
            return list(map(built, node))
        if not isinstance(node, dict):
            return node
        fields = {key: built(each) for key, each in node.items() if key != _TAG}
        return readers[node[_TAG]](fields) if _TAG in node else fields

    return built(state)
