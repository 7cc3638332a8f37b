"""From pairs of samples to a trained map: the one loop and what surrounds it."""
