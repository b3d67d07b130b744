"""The global trend: Gaussian-process regression, and where the model fails."""
