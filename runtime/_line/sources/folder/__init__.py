"""A watched folder, as cameras fill it by FTP or over a share.

`events.py` and `tree.py` only say where to look, and since when. What a file is comes from the file itself:
`history.py` knows those that have their rows, and `arrivals.py` follows each new `arrival.py` until it is
whole. `watch.py` announces them as parts, and `reading.py` gives their frames.
"""
