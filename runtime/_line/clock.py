"""The station's time, in one place so that a test can replace it."""

import time
from datetime import datetime, timezone


def now() -> float:
    """Seconds that only go forward."""
    return time.monotonic()


def file_time() -> int:
    """Now, in nanoseconds, as files count it."""
    return time.time_ns()


def age(changed: int) -> float:
    """Seconds since a file's time."""
    return (file_time() - changed) / 1e9


def timestamp() -> str:
    """ISO 8601 in UTC."""
    return datetime.now(timezone.utc).isoformat(timespec="milliseconds")
