"""How many cores a job may use."""

import os
import sys


def usable_cores() -> int:
    """How many cores this process may use, within the thread limit of torch, or else OpenMP.

    Examples:
        >>> from otmap.toolkit import usable_cores
        >>> threads = min(4, usable_cores())
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if ask := getattr(sys.modules.get("torch"), "get_num_threads", None):
        allowed = ask()
    else:
        allowed = int(word) if (word := os.environ.get("OMP_NUM_THREADS", "")).isdigit() else cores
    return max(1, min(cores or 1, allowed or 1))
