"""Any preset on a folder of sets, beside anomalib's models. `studies.py` has what a `trial` can measure."""
