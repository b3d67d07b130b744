"""What a run returns: the result, its summary and diagnostics, and its file."""
