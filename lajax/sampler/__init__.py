"""`sample`: find the posterior, learn a surrogate for it, run chains on that, and judge them."""
