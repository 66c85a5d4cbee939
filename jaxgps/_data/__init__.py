"""From users' frames and formulas to a `Study`. pandas and formulaic stop here."""
