"""What is sampled: the structure of a position, its coordinates, and its density."""
