"""Pickles and saved files name records and their fields, so a change to one is a new format."""

import dataclasses
import json
from pathlib import Path

import pytest

from jaxgps._io.state import Kind, from_state, record, to_state
from jaxgps._results.state import ROWLESS, WITH_ROWS

STORED = json.loads((Path(__file__).parents[1] / "stored" / "fields.json").read_text())


def fields(kind):
    """Whether each has a default, for the class and the package's subclasses of it."""
    if hasattr(kind, "_fields"):
        yield kind.__name__, {name: name in kind._field_defaults for name in kind._fields}
    elif dataclasses.is_dataclass(kind) and kind.__module__.startswith("jaxgps"):
        missing = dataclasses.MISSING
        each = dataclasses.fields(kind)
        yield kind.__name__, {v.name: not (v.default is v.default_factory is missing) for v in each}
    for subclass in kind.__subclasses__():
        yield from fields(subclass)


NOW = dict(pair for kind in WITH_ROWS for pair in fields(kind.base))


@pytest.mark.parametrize("name", STORED)
def test_a_record_keeps_its_fields_and_a_new_one_has_a_default(name):
    assert set(STORED[name]) <= set(NOW[name])
    assert all(has_default or field in STORED[name] for field, has_default in NOW[name].items())


def test_every_record_is_listed():
    assert set(NOW) == set(STORED)


def test_only_the_listed_kinds_are_written_or_built():
    with pytest.raises(TypeError, match="Kind is not among"):
        to_state(Kind(int), ROWLESS)
    with pytest.raises(KeyError, match="Study"):
        from_state(record("Study"), ROWLESS)
