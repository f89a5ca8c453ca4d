"""Pixels: decoding files, camera formats, the one resize, masks and overlays.

Knows nothing of models or backends; only `overlay.py` takes a `Result`.
"""
