"""Samples for a fit, collected from tables in bounded memory."""
