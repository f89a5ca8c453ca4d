"""Where frames come from. A source feeds a station's ledger until the station stops."""

import os
import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Protocol

from normocc.runtime._line.settings import Settings
from normocc.runtime._line.sources.folder.watch import FolderWatch
from normocc.runtime._line.sources.live import CameraRun
from normocc.runtime._line.sources.video import VideoPlayer
from normocc.runtime._line.station import Station
from normocc.runtime.errors import NormoccError

_CAMERAS = {r"pylon:.*": "pylon", r"gentl:.+": "gentl", r"usb:\d+|\w{2,}://.+": "opencv"}
"""Each module has a class `Device`, which is a `live.Camera`."""


class Source(Protocol):
    def run(self) -> None: ...


def camera_kind(source: str) -> str | None:
    return next((name for form, name in _CAMERAS.items() if re.fullmatch(form, source)), None)


def choose_source(settings: Settings) -> Callable[[Station], Source]:
    """Refuses at once what no waiting would mend."""
    source, kind = settings.source, camera_kind(settings.source)
    is_genicam = kind in ("pylon", "gentl")
    if not is_genicam and settings.trigger == "hardware":
        raise NormoccError("--trigger hardware needs a pylon: or gentl: source. Leave it out.")
    if settings.camera and not (is_genicam or source.startswith("usb:")):
        raise NormoccError("--camera needs a usb:, pylon: or gentl: source. Leave it out.")
    if settings.lag_ms is not None and (kind != "opencv" or settings.trigger != "software"):
        raise NormoccError("--lag-ms is for a usb: or URL source that is triggered. Leave it out.")
    if kind:
        try:
            camera = import_module(f"{__name__}.{kind}").Device(settings)
        except ImportError as error:
            raise NormoccError(
                f"{source}: its library cannot be imported ({error}). "
                f"In the checkout, run: pip install './runtime[line,{kind}]'"
            ) from error
        return lambda station: CameraRun(camera, station)
    if os.path.isdir(source):
        if Path(source).resolve().is_relative_to(settings.data.resolve()):
            raise NormoccError(
                f"{source}: lies in the --data folder, which the station fills. Watch another."
            )
        return FolderWatch
    if not os.path.isfile(source):
        raise NormoccError(
            f"{source}: no such folder or file. Give one, a URL, usb:N, pylon:[SERIAL] or gentl:PRODUCER.cti."
        )
    if settings.trigger == "software":
        raise NormoccError(f"{source}: a video cannot be triggered. Leave out --trigger.")
    return VideoPlayer
