"""How many cores this process may use, and how streams share them."""

import os


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_each(streams: int) -> int:
    return max(1, usable_cores() // streams)
