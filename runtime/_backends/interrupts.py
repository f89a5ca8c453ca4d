"""Ctrl-C while TensorRT works, and the progress of a build.

Python raises KeyboardInterrupt in whatever Python code runs next. During a build that is our logger, whose
exceptions TensorRT's binding discards. So the exception is held until TensorRT returns.
"""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from normocc.runtime._cli.console import bar

log = logging.getLogger("normocc")


@contextmanager
def held_interrupts(can_cancel: bool) -> Iterator[list[BaseException]]:
    """Within this, what a signal's handler raises goes into the list, and is raised at the end."""
    held: list[BaseException] = []

    def hold(handler: Callable[..., object], number: int, frame: object) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            held.append(interrupt)
            signal.signal(number, signal.SIG_DFL)
            step = "at the end of this step" if can_cancel else "after the build, which it cannot cancel"
            log.warning("TensorRT will stop %s. Interrupt again to quit at once.", step)

    is_main = threading.current_thread() is threading.main_thread()
    handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        for number, handler in handlers.items():
            if callable(handler):
                signal.signal(number, partial(hold, handler))
        yield held
    finally:
        for number, handler in handlers.items():
            if callable(handler):
                signal.signal(number, handler)
        if held:
            raise held[0] from None  # In place of the failure of the cancelled build.


@contextmanager
def build_monitor(trt: Any, held: list[BaseException]) -> Iterator[Any]:
    """Draws a bar for each open phase, and cancels once an interrupt is held. None before TensorRT 10."""
    if not hasattr(trt, "IProgressMonitor"):
        yield None
        return
    bars: dict[str, Any] = {}

    class Monitor(trt.IProgressMonitor):
        def __init__(self) -> None:
            trt.IProgressMonitor.__init__(self)

        def phase_start(self, phase_name: str, parent_phase: str | None, num_steps: int) -> None:
            bars[phase_name] = bar(phase_name, num_steps, is_inner=parent_phase is not None)

        def step_complete(self, phase_name: str, step: int) -> bool:
            if (shown := bars.get(phase_name)) is not None:
                shown.update(step + 1 - shown.n)
            return not held

        def phase_finish(self, phase_name: str) -> None:
            if (shown := bars.pop(phase_name, None)) is not None:
                shown.close()

    try:
        yield Monitor()
    finally:
        for shown in reversed(bars.values()):
            shown.close()
