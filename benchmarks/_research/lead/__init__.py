"""The speed figures of docs/performance.md, and how training grows. Builds on `peers` and `hosts`."""
