"""Programs that train many models: accuracy over many sets, and growth with the set's size.

May import every folder.
"""
