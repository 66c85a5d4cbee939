"""Plots of fits. Each draws on the matplotlib axes given, or on new ones, and returns them."""

from jaxgps._results.drawing.curves import curve
from jaxgps._results.drawing.forest import forest
from jaxgps._results.drawing.over_time import survival
from jaxgps._results.drawing.policies import shift
from jaxgps._results.drawing.rows import balance, overlap, weights
from jaxgps._results.drawing.surface import contour

__all__ = ["balance", "contour", "curve", "forest", "overlap", "shift", "survival", "weights"]
