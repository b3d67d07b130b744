"""Local polynomials fitted to the nearest evaluations. Pure JAX."""
