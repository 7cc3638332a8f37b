"""How many cores a job may use."""

import os
import sys


def usable_cores() -> int:
    """Those of this process, within what the user allows torch, or else OpenMP."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if ask := getattr(sys.modules.get("torch"), "get_num_threads", None):
        allowed = ask()
    else:
        allowed = int(word) if (word := os.environ.get("OMP_NUM_THREADS", "")).isdigit() else cores
    return max(1, min(cores or 1, allowed or 1))
