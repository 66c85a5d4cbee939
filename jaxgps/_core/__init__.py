"""Pure JAX building blocks. Nothing here raises or prints: failures come back as a status."""
