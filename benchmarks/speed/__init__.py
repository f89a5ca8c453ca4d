"""normocc-bench: latency, throughput, start-up time and memory.

`bench.py` is the main path. May import `report/` and `runtime`.
"""
