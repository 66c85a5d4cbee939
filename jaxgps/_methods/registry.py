"""The methods, by name."""

from jaxgps._methods.adjusted import Adjusted
from jaxgps._methods.balanced import Balanced
from jaxgps._methods.doubly_robust import DoublyRobust
from jaxgps._methods.flexible.method import Flexible
from jaxgps._methods.method import Method
from jaxgps._methods.naive import Naive
from jaxgps._methods.stratified.method import Stratified
from jaxgps._methods.weighted import Weighted
from jaxgps._outcomes.model import OutcomeModel

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Naive, Weighted, Stratified, Balanced, Adjusted, DoublyRobust, Flexible)
}
# The paper's seven, and the stratified variance that it left open.
COMPARED = (
    "naive/model",
    "weighted/sandwich",
    "weighted/linearized",
    "weighted/bootstrap",
    "stratified/pooled_model",
    "stratified/pooled_linearized",
    "stratified/linearized",
    "stratified/bootstrap",
)


def taking_several_variables(model: OutcomeModel) -> list[str]:
    """The methods that fit a curve in several variables to this outcome."""
    usable = (each for each in METHODS.values() if model.takes_means or not each.needs_means)
    return [each.name for each in usable if each.takes_joint_curves]


def default_method(smooth: bool) -> str:
    """For an outcome formula with s() or several variables, or for any other."""
    return Flexible.name if smooth else Stratified.name
