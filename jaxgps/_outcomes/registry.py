"""Every outcome, by the name that users give it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgps._data.formulas import asks_for_survival, asks_for_trials
from jaxgps._errors import InputError, one_of
from jaxgps._outcomes.categories.models import Multinomial, ProportionalOdds
from jaxgps._outcomes.categories.outcome import Categorical
from jaxgps._outcomes.glm.families import BINOMIAL, FAMILIES, GAUSSIAN, RISK_LINKS
from jaxgps._outcomes.glm.outcome import Number
from jaxgps._outcomes.outcome import Outcome
from jaxgps._outcomes.survival.cause_specific import CauseSpecific
from jaxgps._outcomes.survival.competing import CauseSpecificHazards
from jaxgps._outcomes.survival.cox import Cox
from jaxgps._outcomes.survival.outcome import ProportionalHazards

# By `family`, beside one for each of `FAMILIES`.
OUTCOMES: dict[str, Outcome] = {
    "ordinal": Categorical(ProportionalOdds(), ordered=True),
    "multinomial": Categorical(Multinomial()),
}
_TIES = {"efron": Cox(efron=True), "breslow": Cox(efron=False)}


def outcome_of(given: Mapping[str, Any]) -> Outcome:
    """From a fit's options, which hold "ties" if, and only if, the formula has Surv()."""
    name = given.get("family", GAUSSIAN.name)
    known = {name: Number(family) for name, family in FAMILIES.items()} | OUTCOMES
    outcome: Outcome
    if "ties" in given:
        if "family" in given:
            raise InputError("Surv() says what kind the outcome is. Leave family out.")
        outcome = ProportionalHazards(model := _TIES[one_of("ties", given["ties"], _TIES)])
        if "censored" in given:
            if np.ndim(censored := given["censored"]):
                raise InputError(
                    "censored is the one value that means no event. Merge any others into it."
                )
            outcome = CauseSpecificHazards(
                CauseSpecific(model.efron), censored=np.asarray(censored).item()
            )
    elif str(name).casefold() in ("cox", "survival"):
        raise InputError("For a time to an event, write 'Surv(time, event) ~ ...' and no family.")
    else:
        outcome = known[one_of("family", name, known)]
    if "link" in given:
        if outcome.model is not BINOMIAL:
            raise InputError("link applies to family='binomial'. Leave it out.")
        outcome = Number(RISK_LINKS[one_of("link", given["link"], RISK_LINKS)])
    if "offset" in given and not outcome.model.takes_offset:
        takers = " or ".join(repr(k) for k, each in known.items() if each.model.takes_offset)
        raise InputError(f"offset is the log of the time at risk, and needs family={takers}.")
    return outcome


def outcome_options(formula: Any, given: dict[str, Any]) -> dict[str, Any]:
    """With those that the outcome formula implies."""
    if asks_for_survival(formula):
        return {"ties": "efron"} | given
    for name in {"ties", "censored"} & given.keys():
        raise InputError(
            f"{name} applies to an outcome written as Surv(time, event). Leave it out."
        )
    if not asks_for_trials(formula):
        return given
    if given.get("family", BINOMIAL.name) != BINOMIAL.name:
        raise InputError("cbind() counts successes and failures. Use family='binomial'.")
    if "dropout" in given:
        raise InputError(
            "A row of cbind() without its counts does not say how many people dropped out. Give "
            "a row for each result, and one for those without, counted by frequency_weights."
        )
    return {"family": BINOMIAL.name} | given
