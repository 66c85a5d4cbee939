"""Plots. Each draws on the matplotlib axes given, or on new ones, and returns them."""
