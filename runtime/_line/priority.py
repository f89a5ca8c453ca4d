"""Letting the scoring have the cores first."""

import contextlib
import os
import sys
import threading


def lower_priority() -> None:
    """Of this thread, and of those that it starts. Only Linux has a priority for each."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)
