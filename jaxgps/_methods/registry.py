"""The methods, by name."""

from jaxgps._methods.adjusted import Adjusted
from jaxgps._methods.balanced import Balanced
from jaxgps._methods.doubly_robust import DoublyRobust
from jaxgps._methods.flexible.method import Flexible
from jaxgps._methods.method import Method
from jaxgps._methods.naive import Naive
from jaxgps._methods.stratified.method import Stratified
from jaxgps._methods.weighted import Weighted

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


def default_method(smooth: bool) -> str:
    """For an outcome formula with s(), or without."""
    return Flexible.name if smooth else Stratified.name
