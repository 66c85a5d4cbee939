"""Plots of fits. Each draws on the matplotlib axes given, or on new ones, and returns them."""

from jaxgps._results.drawing.curves import curve, survival
from jaxgps._results.drawing.forest import forest
from jaxgps._results.drawing.rows import balance, overlap, weights

__all__ = ["balance", "curve", "forest", "overlap", "survival", "weights"]
