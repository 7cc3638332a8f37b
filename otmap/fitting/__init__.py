"""`fit` and its five stages: prepare, balance, select, finish and diagnose."""
