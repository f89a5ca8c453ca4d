"""The data folder. docs/formats.md has its files. Each stands alone, so that losing one harms no other."""
