"""What the C library, Triton, Ray and the station cost beside the Python runtime."""
