"""From users' frames and formulas to arrays. pandas and formulaic stop here."""
