"""Points that are checked, named, weighted and grouped, and their Gaussian moments."""
