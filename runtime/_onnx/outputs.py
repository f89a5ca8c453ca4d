"""The outputs that only some graphs have. c/src/card.h has the same limits."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from normocc.runtime.card import ModelCard

KIND_MAP = "kind_map"
"""float32 [N, kinds, KIND_CELLS, KIND_CELLS] over the frame: over 0 where a defect would be of that kind."""
KIND_CELLS = 16
MAX_KINDS = 64
KIND_BYTES = 256
"""A kind's name in UTF-8 is shorter than this."""


def further_outputs(card: "ModelCard") -> dict[str, tuple[int, ...]]:
    """Those after the score and the map, with their shapes for one frame. All are float32."""
    return {KIND_MAP: (len(card.kinds), KIND_CELLS, KIND_CELLS)} if card.kinds else {}
