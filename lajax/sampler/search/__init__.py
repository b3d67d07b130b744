"""Find the posterior's modes, from as few model calls as possible."""
