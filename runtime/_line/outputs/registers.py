"""The register map. docs/plc.md has it as a table."""

import math
import struct

from normocc.runtime._line.board import FAULTS
from normocc.runtime._line.handshake import TRIGGER, Handshake
from normocc.runtime._line.station import Station

STATUS = 100
LENGTH = 125
"""The most registers that one request can read. Those with no meaning read as 0."""
SCORE_SCALE = 10_000
RATIO_SCALE = 1000


def read_registers(station: Station, handshake: Handshake) -> list[int]:
    """All of them, at one moment, so that a read never mixes two parts."""
    answer, board, loaded = station.ledger.answer(), station.board, station.models.current
    status = struct.pack(
        ">12HffIiih",
        station.is_ready and not answer.is_busy and not handshake.inputs[TRIGGER],
        answer.is_valid,
        answer.is_ok,
        answer.is_valid and not answer.is_ok,
        bool(answer.cause),
        answer.cause,
        answer.part % 2**16,
        answer.tag,
        int(2 * board.beat) % 2**16,
        loaded.recipe if loaded else 0,
        bool(board.drift),
        sum(1 << bit for bit, name in enumerate(FAULTS) if name in board.faults),
        answer.score,
        answer.threshold,
        answer.result_id % 2**32,
        *as_integers(answer.score, answer.threshold),
    )
    registers = [*handshake.inputs, *[0] * (STATUS - len(handshake.inputs))]
    registers += struct.unpack(f">{len(status) // 2}H", status)
    return registers + [0] * (LENGTH - len(registers))


def as_integers(score: float, threshold: float) -> tuple[int, int, int]:
    """The score, the threshold and their ratio. Comparing them gives the verdict, or with none a reject."""
    if math.isnan(score):
        return 2**31 - 1, 0, 2**15 - 1
    limit = min(round(SCORE_SCALE * threshold), 2**31 - 2)
    scaled, ratio = round(SCORE_SCALE * score), round(RATIO_SCALE * score / threshold)
    if score > threshold:  # Rounding must not bring a reject down to its threshold.
        return min(max(scaled, limit + 1), 2**31 - 1), limit, min(max(ratio, RATIO_SCALE + 1), 2**15 - 1)
    return max(0, min(scaled, limit)), limit, max(0, ratio)
