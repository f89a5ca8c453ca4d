"""Surviving `fork`. A child gets the parent's engines, but not the threads that they would wait for.

So no engine is in use at the moment of the fork, and the child never frees one. On a CPU it can still
score, in its own thread alone.
"""

import ctypes
import os
import sys
import threading
import time
import weakref
from typing import Any

from normocc.runtime.errors import BackendError

_SETTLING = 0.02
"""Seconds for an engine's workers to fall asleep after a run, and so let go of their locks."""

_detectors: weakref.WeakSet[Any] = weakref.WeakSet()
_listing = threading.Lock()
_held: list[Any] = []
_inherited: set[int] = set()
_has_opened = False


def watch(detector: Any) -> None:
    """`detector` has an `engine`, and a `_lock` that it holds while that runs."""
    global _has_opened
    with _listing:
        _detectors.add(detector)
        _has_opened = True


def is_inherited(engine: object) -> bool:
    return id(engine) in _inherited


def check(engine: Any) -> None:
    if is_inherited(engine) and engine.name in ("tensorrt", "tensorrt-rtx", "cuda"):
        raise BackendError(
            "This detector was made before a fork, and a GPU cannot be used after one. "
            "Start the process with multiprocessing's spawn method, and make the detector there."
        )


def _before() -> None:
    _listing.acquire()
    for detector in list(_detectors):
        detector._lock.acquire()
        _held.append(detector)
    if _held:
        time.sleep(_SETTLING)


def _release() -> None:
    while _held:
        _held.pop()._lock.release()
    _listing.release()


def _in_child() -> None:
    for detector in _held:
        # A reference that is never given back, so that not even the interpreter's end frees it.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(detector.engine))
        _inherited.add(id(detector.engine))
    _release()
    libc = ctypes.CDLL(None)
    if _has_opened and "openvino" in sys.modules and hasattr(libc, "on_exit"):
        # OpenVINO's own clean-up at exit waits for the parent's threads. Python's has run by then.
        libc.on_exit(libc._exit, None)
        libc["__cxa_atexit"](libc.fflush, None, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_release, after_in_child=_in_child)
