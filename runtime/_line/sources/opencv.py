"""USB cameras and network streams."""

import contextlib
import os
import re
import time
from typing import Any

import cv2

from normocc.runtime._line.settings import Settings
from normocc.runtime._line.sources.live import Camera, Grab
from normocc.runtime._line.sources.usb import UsbSettings
from normocc.runtime.errors import NormoccError

_TIMEOUTS = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, 4000, cv2.CAP_PROP_READ_TIMEOUT_MSEC, 4000]
_NETWORK_LAG = 0.25
"""Seconds that a network camera is taken to need for a frame, unless that is a large part of the deadline."""
_LEAST_WAIT = 0.002
"""Seconds that a read must have slept to count as having waited for its frame."""


class Device(Camera):
    can_fire = False

    def __init__(self, settings: Settings) -> None:
        self._source = settings.source
        self._capture: Any = None
        # A URL may hold a password, before its host or in its query.
        self.name = re.sub(r"(?<=://).*@|\?.*", "", settings.source)
        self._usb = UsbSettings(self.name, settings.camera) if self._source.startswith("usb:") else None
        usual_lag = 0 if self._usb else min(_NETWORK_LAG, settings.deadline / 4)
        self.lag = usual_lag if settings.lag_ms is None else settings.lag_ms / 1000
        if self.lag >= settings.deadline:
            raise NormoccError("--lag-ms leaves no time for a verdict. Raise --deadline-ms.")
        # OpenCV's and FFmpeg's own messages would show it. Over UDP, a lost packet is a smear in the frame.
        getattr(cv2.utils, "logging", cv2).setLogLevel(0)
        os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
        os.environ.setdefault("OPENCV_FFMPEG_CAPTURE_OPTIONS", "rtsp_transport;tcp")

    def open(self) -> None:
        if self._usb:
            self._capture = cv2.VideoCapture(int(self._source.removeprefix("usb:")))
        else:
            # FFmpeg holds back one frame for each thread that decodes.
            self._capture = cv2.VideoCapture(
                self._source, cv2.CAP_FFMPEG, [*_TIMEOUTS, cv2.CAP_PROP_N_THREADS, 1]
            )
        if not self._capture.isOpened():
            raise NormoccError("it cannot be opened")
        if self._usb:
            self._usb.apply(self._capture)

    def grab(self, timeout: float) -> Grab:
        slept = _time_asleep()
        has_frame, frame = self._capture.read()
        if not has_frame:
            raise NormoccError("its stream has ended")
        return Grab(frame, was_buffered=_time_asleep() - slept < _LEAST_WAIT)

    def fire(self) -> None:
        raise NormoccError("it takes no trigger")

    def close(self) -> None:
        capture, self._capture = self._capture, None
        capture.release()


def _time_asleep() -> float:
    """A clock in seconds that stands still while this thread runs, and on Linux while it waits for a core."""
    queued = 0.0
    with contextlib.suppress(OSError), open("/proc/thread-self/schedstat") as counts:
        queued = int(counts.read().split()[1]) / 1e9
    return time.monotonic() - time.thread_time() - queued
