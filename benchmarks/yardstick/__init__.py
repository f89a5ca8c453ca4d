"""python -m normocc.benchmarks.yardstick: any preset on a folder of sets, beside anomalib's models."""
