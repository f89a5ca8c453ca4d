"""What the C library, Triton and Ray cost beside the Python runtime. May import every folder."""
