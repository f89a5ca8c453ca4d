"""Any GenICam camera, through harvesters and the maker's GenTL producer."""

import os
import time
from contextlib import ExitStack
from typing import Any

import numpy as np
from harvesters.core import Callback, Harvester

from normocc.runtime._line.settings import Settings
from normocc.runtime._line.sources.genicam import as_pixels, configure, known_format
from normocc.runtime._line.sources.live import Camera, Grab
from normocc.runtime.errors import NormoccError

_CHECK_PERIOD = 0.2


class _Counter(Callback):
    count = 0

    def emit(self, context: object = None) -> None:
        self.count += 1


class Device(Camera):
    def __init__(self, settings: Settings) -> None:
        self._settings, self._opened = settings, ExitStack()
        self._next_check = 0.0
        self._producer, mark, self._serial = settings.source.removeprefix("gentl:").partition(".cti#")
        self._producer += mark[:-1]
        self.name = f"gentl:{self._serial}"
        if not os.path.isfile(self._producer):
            raise NormoccError(f"{self._producer}: no such file. Give the .cti file from the camera's SDK.")

    def open(self) -> None:
        harvester = self._opened.enter_context(Harvester())
        harvester.add_file(self._producer)
        harvester.update()
        found = [each.serial_number for each in harvester.device_info_list]
        # Never another camera in its place, which would look at other parts.
        if self._serial not in found and (self._serial or len(found) != 1):
            raise NormoccError(
                f"the producer finds {', '.join(found) or 'no camera'}; name one as PRODUCER.cti#SERIAL"
            )
        self._serial = self._serial or found[0]
        self.name = f"gentl:{self._serial}"
        self._acquirer: Any = self._opened.enter_context(harvester.create(found.index(self._serial)))
        self._features = self._acquirer.remote_device.node_map
        configure(
            self.name, self._settings, lambda name, value: getattr(self._features, name).from_string(value)
        )
        self._format = known_format(self.name, self._features.PixelFormat.value)
        # harvesters discards an incomplete buffer, and tells only this.
        self._incomplete = _Counter()
        self._acquirer.add_callback(self._acquirer.Events.INCOMPLETE_BUFFER, self._incomplete)
        self._acquirer.start()

    def grab(self, timeout: float) -> Grab | None:
        earlier = self._incomplete.count
        buffer = self._acquirer.try_fetch(timeout=max(timeout, 0.001))  # 0 would wait for ever.
        if buffer is None:
            if self._incomplete.count > earlier:
                return Grab(None)
            # A camera that waits for a trigger is as silent as one that is gone, but it answers.
            if time.monotonic() > self._next_check:
                self._next_check = time.monotonic() + _CHECK_PERIOD
                self._features.PixelFormat.get_int_value(False, True)
            return None
        with buffer:
            image = buffer.payload.components[0]
            raw = np.array(image.data).view(np.uint8).ravel()
            pixels = as_pixels(raw, (image.width, image.height), image.x_padding, self._format)
            return Grab(pixels, self._format, buffer.module.frame_id)

    def fire(self) -> None:
        self._features.TriggerSoftware.execute()

    def close(self) -> None:
        self._opened.close()
