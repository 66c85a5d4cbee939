"""Plots of fits. Each draws on the matplotlib axes given, or on new ones, and returns them."""

from jaxgps._results.plots import balance, curve, forest, overlap, weights

__all__ = ["balance", "curve", "forest", "overlap", "weights"]
