"""CUDA graph replay: one launch in place of one a kernel. pycuda lacks it, so it needs cuda-bindings."""

import logging
import os
import threading
from collections.abc import Callable
from typing import Any

log = logging.getLogger("normocc")

no_capture = threading.Lock()
"""Hold this around work that may wait for the whole GPU, as a build does: any capture would make it fail."""


def checked(result: tuple[Any, ...]) -> Any:
    """cuda-bindings returns a status, then any value."""
    if int(result[0]) != 0:
        raise RuntimeError(f"CUDA error {int(result[0])}, {result[0].name}")
    return result[-1]


class Replay:
    """Captured graphs on one stream, by a key of the caller's. Every call needs the context current."""

    def __init__(self, stream_handle: int) -> None:
        self._graphs: dict[int, Any] = {}
        self._driver: Any = None
        if os.environ.get("NORMOCC_CUDA_GRAPH") == "0":
            self.state = "off (NORMOCC_CUDA_GRAPH=0)"
            return
        try:
            from cuda.bindings import driver
        except ImportError:
            self.state = "off (cuda-bindings is not installed)"
        else:
            self.state = "on"
            self._driver = driver
            self._stream = driver.CUstream(stream_handle)

    def launch(self, enqueue: Callable[[], None], key: int = 0) -> None:
        """Queue the work of `enqueue`: by replay, capturing it first if need be, or else by calling it."""
        # A frame never waits for another detector's build. A later one will do for the capture.
        if key not in self._graphs and self.state == "on" and no_capture.acquire(blocking=False):
            try:
                self._graphs[key] = self._capture(enqueue)
            except Exception as error:  # Bindings that do not suit the driver fail in several ways.
                # As text: a record that kept the traceback would keep GPU objects alive.
                log.warning("CUDA graph capture failed (%s), so kernels are launched one by one.", str(error))
                self.state = "off (capture failed)"
            finally:
                no_capture.release()
        if key in self._graphs:
            checked(self._driver.cuGraphLaunch(self._graphs[key], self._stream))
        else:
            enqueue()

    def _capture(self, enqueue: Callable[[], None]) -> Any:
        driver = self._driver
        # In the default mode, an allocation in any other thread would spoil the capture.
        mode = driver.CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_THREAD_LOCAL
        checked(driver.cuStreamBeginCapture(self._stream, mode))
        complete = False
        try:
            enqueue()
            complete = True
        finally:
            # Whatever happened, the stream is useless until its capture ends.
            ended = driver.cuStreamEndCapture(self._stream)
            if not complete and int(ended[0]) == 0:
                driver.cuGraphDestroy(ended[1])
        recording = checked(ended)
        try:
            return checked(driver.cuGraphInstantiate(recording, 0))
        finally:
            driver.cuGraphDestroy(recording)

    def forget(self, key: int | None = None) -> None:
        """Destroy one graph, or all. Each is valid only while its execution context stays as it was."""
        for each in [each for each in self._graphs if key in (None, each)]:
            self._driver.cuGraphExecDestroy(self._graphs.pop(each))
