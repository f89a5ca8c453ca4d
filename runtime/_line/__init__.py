"""normocc-line: a station from a camera to a PLC.

`ledger.py` owns each part's life. A source in `sources/` announces a part and gives its frame, `station.py`
has it scored, `store/` records it, and only then do `outputs/` and `web/` tell of it. `serving.py` wires
them together.
"""
