"""normocc-infer: listing files, a row of results for each, the journal, and Ray.

May import the rest of `runtime`, which never imports it.
"""
