"""A network simplex on shortlists, for any sizes and weights. See docs/solvers.md."""
