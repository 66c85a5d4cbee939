"""Every kind of outcome, by the names that users and stored results give them."""

import dataclasses
from typing import Any

from jaxgps._outcomes.categories.models import Categories, Ordered, Separate
from jaxgps._outcomes.families import Outcome, family_named
from jaxgps._outcomes.survival.cox import Hazards

CATEGORIES: dict[str, Outcome] = {each.name: each for each in (Ordered(), Categories())}
TIES = {"efron": Hazards(efron=True), "breslow": Hazards(efron=False)}


def outcome_named(name: str, count: int) -> Any:
    """`count` is that of its categories, if it has any."""
    for each in (Ordered(), Categories(), Separate()):
        if each.name == name:
            return dataclasses.replace(each, count=count)
    return {each.name: each for each in TIES.values()}.get(name) or family_named(name)
