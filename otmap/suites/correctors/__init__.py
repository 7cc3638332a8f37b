"""Rank correctors, on labelled tables and on simulated experiments."""
