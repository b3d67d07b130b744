"""`run` and its two loops: for chains with a cache each, and for chains that share one."""
