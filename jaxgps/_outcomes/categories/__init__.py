"""Outcomes that fall in one of several categories, ordered or not."""
