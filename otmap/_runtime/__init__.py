"""Threads, compiled kernels, devices, random state, the cache, limits and progress bars."""
