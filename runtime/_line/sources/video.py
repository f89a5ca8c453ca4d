"""A video file as the source: each frame once, also across restarts."""

from normocc.runtime._line.sources.files import Snapshot, Stamp, hand_over, key_of, numbered, outcomes
from normocc.runtime._line.station import Station

_POLL = 0.01


class VideoPlayer:
    def __init__(self, station: Station) -> None:
        self._station = station

    def run(self) -> None:
        """The station stays up at the video's end."""
        station, ledger = self._station, self._station.ledger
        path, fps = station.settings.source, station.settings.fps
        depth = station.models.depth(station.recipe.number)
        snapshot = Snapshot.take(path, Stamp.of(path) or Stamp(0, 0))
        mark = snapshot.mark(path, station.record.files().get(key_of(path)))
        station.board.set_fault("source", None)
        for name, progress, outcome in () if mark.is_done else numbered(path, mark, outcomes(path, depth)):
            if not self._wait_for_room():
                return
            part = ledger.admit(name, station.recipe.number, is_file=True, is_free=True)
            ledger.attach(part, progress, None)
            hand_over(ledger, part, outcome, depth)
            station.stop.wait(1 / fps if fps else 0)
        while not ledger.is_idle and not station.stop.wait(_POLL):
            pass
        station.board.has_ended = not station.stop.is_set()

    def _wait_for_room(self) -> bool:
        """False if the station stopped first."""
        station, ledger = self._station, self._station.ledger
        while not station.stop.is_set():
            ledger.wake_source.clear()
            if ledger.has_room and not station.is_switching:
                return True
            ledger.wake_source.wait(_POLL)
        return False
