"""Monte Carlo studies of the estimators, on the paper's design or on your own."""

from jaxgps.simulation._run import run
from jaxgps.simulation._scenarios import Design, Scenario, draw, paper_scenarios

__all__ = ["Design", "Scenario", "draw", "paper_scenarios", "run"]
