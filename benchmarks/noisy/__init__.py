"""lajax beside PyVBMC on log-densities that can only be estimated."""
