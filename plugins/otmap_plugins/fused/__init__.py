"""The built-in networks with their derivatives written out and compiled, for the CPU."""
