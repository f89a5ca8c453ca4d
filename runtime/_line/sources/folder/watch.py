"""Looking at a folder, and announcing its new files as parts, in their order."""

import math

from normocc.runtime._line import clock
from normocc.runtime._line.sources.files import Snapshot, Stamp, key_of
from normocc.runtime._line.sources.folder.arrival import Arrival
from normocc.runtime._line.sources.folder.arrivals import Arrivals
from normocc.runtime._line.sources.folder.events import Events, Kind
from normocc.runtime._line.sources.folder.history import History
from normocc.runtime._line.sources.folder.reading import FileReader
from normocc.runtime._line.sources.folder.tree import Tree, is_wanted
from normocc.runtime._line.station import Station
from normocc.runtime._line.store.record import RecordError, WaitingFile

_POLL = 0.01
"""Seconds between looks, and the most that one look spends on reading files ahead of their turn."""
_SCAN_REST = 20
"""Scans are this many times their own length apart, so a large folder is scanned less often."""
_TIDY_PERIOD = 600.0


class FolderWatch:
    def __init__(self, station: Station) -> None:
        self._station, self._ledger, self._settings = station, station.ledger, station.settings
        self._root = station.settings.source
        self._events = Events(is_wanted)
        self._tree = Tree(self._root, station.settings.data, self._events)
        self._history = History(station.record.files(), station.settings.allow_repeats)
        self._arrivals = Arrivals(self._history, station.recipe, station.record.waiting(), self._root)
        self._reader = FileReader(station, self._arrivals, self._history, self._drain)
        self._newest: Arrival | None = None
        self._next_scan = self._next_tidy = -math.inf
        station.takes_triggers = True
        station.seen_until = station.stored_until = -math.inf

    def run(self) -> None:
        station, wake = self._station, self._ledger.wake_source
        try:
            while not station.stop.is_set():
                wake.clear()
                if not self.step():
                    wake.wait(1 if "source" in station.board.faults else _POLL)
        finally:
            self.close()

    def close(self) -> None:
        """Note the files that wait, so that the next start knows their recipes."""
        self._store()
        self._events.close()

    def step(self) -> bool:
        """One look. True if there is more to do at once."""
        station = self._station
        station.source_beat = clock.now()
        try:
            self._tree.check_root()
            self._drain()
            self._examine()
            self._announce()
            has_more = self._store() and self._reader.step(self._newest)
            self._scan()
        except OSError as error:
            cause = error.strerror or error
            station.board.set_fault("source", f"{self._root}: cannot be watched ({cause}). Check its disk.")
            return False
        station.board.set_fault("source", None)
        station.seen_until = self._tree.scanned
        if self._store():
            station.stored_until = station.seen_until
        if not station.recipe.is_stored:
            self._ledger.wake_scoring.set()
        return has_more

    def _drain(self) -> set[str]:
        """Take in the events. Returns their paths, of which anything just read may be out of date."""
        events, found = self._events.read(), 0
        for event in events:
            if event.kind is Kind.LEFT and found and self._arrivals.drop_unseen(event.path):
                found -= 1
            self._arrivals.notice(event)
            if event.kind is Kind.FOLDER:
                for each in self._tree.scan_new_folder(event.path, event.since):
                    found += self._arrivals.sight(each)
        return {path for event in events for path in (event.path, event.origin) if path}

    def _scan(self) -> None:
        began, is_first = clock.now(), self._tree.scanned == -math.inf
        # What is found by a scan that began before a trigger or a switch may be from before it.
        awaited = self._ledger.awaited
        is_needed = (
            max(self._station.recipe.switched, awaited.since if awaited else -math.inf) > self._tree.scanned
        )
        if not (is_needed or self._events.were_lost or began > self._next_scan):
            return
        self._events.were_lost = False
        sightings = self._tree.scan()
        self._next_scan = began + min(_SCAN_REST * (clock.now() - began), 1.0 if is_first else math.inf)
        changing = self._drain()
        for each in sightings:
            if each.path not in changing or is_first:
                self._arrivals.sight(each, is_first)
        if began > self._next_tidy:
            self._next_tidy = began + _TIDY_PERIOD
            self._history.tidy(self._root, self._tree.files)

    def _examine(self) -> None:
        """The newest first, as the PLC waits for that one."""
        arrivals, began, findings = self._arrivals, clock.now(), []
        for arrival in reversed(arrivals.unsettled.values()):
            stamp = Stamp.of(arrival.path)
            is_stale = not arrival.snapshot or arrival.snapshot.stamp != stamp
            needs_read = (
                is_stale and not arrival.is_open and (arrival.snapshot or arrivals.wants_read(arrival))
            )
            findings.append(
                (arrival, stamp, Snapshot.take(arrival.path, stamp) if stamp and needs_read else None)
            )
            if clock.now() > began + _POLL:
                break
        changing = self._drain() if findings else set()
        for arrival, stamp, snapshot in reversed(findings):
            if arrival.path not in changing and arrival.id in arrivals.unsettled:
                arrivals.examine(arrival, stamp, snapshot, began)

    def _announce(self) -> None:
        """Count each new file as a part, in order. One that may be an old file waits until that is clear."""
        arrivals = self._arrivals
        chosen: list[Arrival] = []
        for arrival in reversed(list(arrivals.unannounced.values())):
            if arrivals.drop_if_no_part(arrival):
                continue
            arrivals.replace_original(arrival)
            if self._reader.is_resumed(arrival) or not arrival.is_live:
                arrival.is_live = False
                del arrivals.unannounced[arrival.id]
            elif self._is_part(arrival, has_follower=bool(chosen)):
                chosen.append(arrival)
            elif (
                chosen
                and not arrival.is_read
                and not (arrival.stamp and self._history.knows_identity(arrival.stamp))
            ):
                chosen.clear()  # It is read within a look or two, and those after it must not pass it.
        for arrival in reversed(chosen):
            del arrivals.unannounced[arrival.id]
            if self._newest and arrival.id < self._newest.id:
                arrival.is_live = False  # The PLC must not take it for the part after that newer one.
                continue
            arrival.part = self._ledger.announce(
                arrival.path, arrival.since, recipe=arrival.recipe, is_file=True
            )
            if arrival.part.number:
                self._newest = arrival

    def _is_part(self, arrival: Arrival, has_follower: bool) -> bool:
        if arrival.is_gone:
            return arrival.is_read or arrival.is_final or has_follower
        if not self._arrivals.may_be_known(arrival):
            return arrival.is_examined or has_follower
        if arrival.is_open and self._history.get(arrival.path):
            return True  # An old name is being written over.
        is_overdue = clock.now() - arrival.since > self._settings.deadline
        is_pressed = (has_follower or is_overdue) and (arrival.is_read or bool(arrival.is_open))
        return is_pressed or (arrival.is_read and arrival.is_settled)

    def _store(self) -> bool:
        """Whether the record knows every file that waits, and its recipe."""
        waiting, marks = self._arrivals.unstored, self._history.unstored
        if waiting or marks:
            try:
                self._station.record.note_files(
                    [
                        WaitingFile(each.id, key_of(each.path), str(each.stamp or ""), each.recipe)
                        for each in waiting.values()
                        if each
                    ],
                    [number for number, each in waiting.items() if not each],
                    [each for each in marks.values() if each],
                    [key for key, each in marks.items() if not each],
                )
            except RecordError as error:
                self._station.board.set_fault("record", str(error))
                return False
            waiting.clear()
            marks.clear()
        return True
