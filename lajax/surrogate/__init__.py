"""Approximations of the model from its evaluations, with no side effects."""
