"""A CAMB background likelihood in Cobaya, sampled by lajax and by Cobaya's own MCMC."""
