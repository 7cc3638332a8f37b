"""One mixture that all batches share. The corrector, the balancer and some metrics rest on it.

docs/mixture.md describes the model. `fitting.fit_mixture` is the place to start reading.
"""
