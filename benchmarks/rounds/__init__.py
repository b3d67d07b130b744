"""How many model run times a user waits with 1 to 512 workers, beside an ensemble smoother."""
