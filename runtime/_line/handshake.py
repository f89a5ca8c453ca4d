"""What a PLC's writes mean. Only a rising edge of Trigger, from the client that raised it, takes a frame."""

from collections.abc import Sequence
from dataclasses import dataclass

from normocc.runtime._line.station import Station
from normocc.runtime._line.store.record import RecordError

TRIGGER, ACKNOWLEDGE, RECIPE, TAG = range(4)


@dataclass(eq=False)
class Client:
    """One connection."""

    host: str
    is_connected: bool = True


class Handshake:
    def __init__(self, station: Station) -> None:
        self._station = station
        self.inputs = [0, 0, 0, 0]
        self._holders: dict[Client, int] = {}
        """Those who hold Trigger high, each with its tag."""
        self._was_held = station.state.at_start.is_trigger_high

    def write(self, client: Client, address: int, values: Sequence[int]) -> bool:
        """Whether it triggered a part or switched the recipe."""
        earlier, inputs = self.inputs, self.inputs.copy()
        inputs[address : address + len(values)] = values
        self.inputs, station = inputs, self._station
        has_switched = address <= RECIPE < address + len(values) and station.switch(inputs[RECIPE])
        if inputs[ACKNOWLEDGE] and not earlier[ACKNOWLEDGE]:
            station.ledger.acknowledge()
        if address != TRIGGER:
            return has_switched
        is_new = bool(inputs[TRIGGER]) and not self._is_holding(client, inputs[TAG])
        trouble = self._store_level(bool(inputs[TRIGGER]))
        if is_new:
            station.trigger(inputs[TAG], trouble or self._refusal())
            self._holders[client] = inputs[TAG]
        if not inputs[TRIGGER]:
            self._holders.clear()
        self._was_held = False
        return has_switched or is_new

    def _is_holding(self, client: Client, tag: int) -> bool:
        """A PLC may write in every cycle, and may connect anew for each request."""
        return client in self._holders or any(
            not other.is_connected and (other.host, other_tag) == (client.host, tag)
            for other, other_tag in self._holders.items()
        )

    def _refusal(self) -> str | None:
        if self._holders:
            return "another client holds Trigger. Let only one PLC write to this station"
        if self._was_held:
            return "Trigger may have been held since before the station started. Clear it first"
        return None

    def _store_level(self, is_high: bool) -> str | None:
        try:
            self._station.state.update(is_trigger_high=is_high)
        except RecordError as error:
            return str(error).rstrip(".")
        return None
