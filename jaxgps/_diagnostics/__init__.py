"""Whether a fit can be believed: balance, overlap, leftover bias and hidden confounding."""
