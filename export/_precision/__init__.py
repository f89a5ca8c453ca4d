"""Lowering a finished FP32 graph to FP16 or INT8. May import `_building/`."""
