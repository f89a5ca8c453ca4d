"""The good images: listing and reading them, their region and bit depth, repeated shots, and moved views."""
