"""The few facts that the next start needs, whatever has become of the record."""

import contextlib
import json
import logging
import os
import secrets
import threading
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from normocc.runtime._line.store.record import RecordError

log = logging.getLogger("normocc")

_LENGTH = 512
"""Always one sector, which a disk writes whole, and which can be written over even when the disk is full."""


class OpenParts(NamedTuple):
    """The counted parts that may have no row yet, by number. Their rows would have ids past `after_id`."""

    first: int
    last: int
    after_id: int


@dataclass(frozen=True)
class State:
    station: str = field(default_factory=lambda: secrets.token_hex(8))
    recipe: int = 0
    switched: int = 0
    """When the recipe last changed, in nanoseconds as files count them."""
    is_switch_stored: bool = True
    """Whether each file from before that is in the record."""
    last_id: int = 0
    open_parts: OpenParts | None = None
    is_trigger_high: bool = False
    boot: str | None = None
    """Which run of the machine the station is running in. None after an orderly stop."""


class StateFile:
    """A change survives a kill at once, and a power cut from the next `sync`. It takes microseconds."""

    def __init__(self, folder: Path) -> None:
        self._path, self._lock = folder / "state.json", threading.Lock()
        self.at_start = self._read()
        boot = _boot_id()
        self.was_cut = self.at_start.boot is not None and (self.at_start.boot != boot or not boot)
        """Whether the machine may have gone down under the station, so that this file is a little old."""
        if self.was_cut:
            # Until the PLC says otherwise, as the last change of Trigger may be lost.
            self.at_start = replace(self.at_start, is_trigger_high=True)
        self._state = replace(self.at_start, boot=boot)
        self.sync()

    def _read(self) -> State:
        try:
            values = json.loads(self._path.read_bytes())
            state = State(**{name: values[name] for name in vars(State())})
            return replace(state, open_parts=state.open_parts and OpenParts(*state.open_parts))
        except FileNotFoundError:
            return State()
        except OSError as error:
            raise RecordError(f"{self._path}: cannot be read ({error.strerror}). Check its disk.") from error
        except (KeyError, TypeError, ValueError):
            log.warning("%s: is damaged, and is written anew. Check that the recipe is right.", self._path)
            return State(boot="unknown")

    def update(self, **changes: Any) -> None:
        with self._lock:
            state = replace(self._state, **changes)
            if state != self._state:
                os.close(self._write(state))
                self._state = state

    def sync(self) -> None:
        with self._lock:
            descriptor = self._write(self._state)
        try:
            os.fsync(descriptor)
        except OSError as error:
            raise self._explained(error) from error
        finally:
            os.close(descriptor)

    def close(self) -> None:
        with contextlib.suppress(RecordError):  # Then the next start is as careful as after a kill.
            self.update(boot=None)
            self.sync()

    def _write(self, state: State) -> int:
        """Returns the open file. It is opened each time, so that one which was deleted comes back."""
        descriptor = None
        try:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
            os.write(descriptor, json.dumps(vars(state)).ljust(_LENGTH).encode())
        except OSError as error:
            if descriptor is not None:
                os.close(descriptor)
            raise self._explained(error) from error
        return descriptor

    def _explained(self, error: OSError) -> RecordError:
        return RecordError(
            f"{self._path}: cannot be written ({error.strerror}). Free some space, and check the disk."
        )


def _boot_id() -> str:
    """Empty where the system has none."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
