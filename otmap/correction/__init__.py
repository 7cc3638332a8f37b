"""A whole experiment: every batch mapped to a reference, or to where they all meet."""
