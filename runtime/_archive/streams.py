"""Scoring a folder in several streams, each with its own share of the cores.

A graph on all cores waits for its slowest thread, and that is whichever shares a core with a decoder.
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from normocc.runtime._archive.jobs import Job
from normocc.runtime._archive.rows import Row, rows_by_job, score_rows
from normocc.runtime._backends.advice import ON_CPU
from normocc.runtime._system.cores import threads_each, usable_cores
from normocc.runtime.detector import Detector
from normocc.runtime.model_file import ModelFile

_MOST_STREAMS = 4  # Each stream holds the model in memory.
_FILES_A_STREAM = 64  # A stream takes as long to open as a few files take to score.


@contextmanager
def open_streams(
    model: ModelFile, backend: str, files: int, streams: int | None, threads: int | None, **options: Any
) -> Iterator[list[Detector]]:
    """As many detectors as asked for, or else as pay for this many `files`. Naming `threads` means one."""
    count = streams or (
        1 if threads else max(1, min(_MOST_STREAMS, usable_cores(), files // _FILES_A_STREAM))
    )
    if count > 1:
        threads = threads or threads_each(count)
    with ExitStack() as stack:
        first = stack.enter_context(Detector(model, backend, threads=threads, **options))
        others = count - 1 if streams or first.backend in ON_CPU else 0
        yield [first, *(stack.enter_context(first._twin(model)) for _ in range(others))]


def score_in_streams(
    detectors: Sequence[Detector], jobs: Sequence[Job], regions: bool
) -> Generator[Row, None, None]:
    """As `score_rows`, with the jobs dealt to the detectors in turn."""
    count = len(detectors)
    if count == 1:
        yield from score_rows(detectors[0], jobs, regions)
        return
    # A video's frames are scored as they are taken from here, so that they need not be held.
    streams = [rows_by_job(each, jobs[index::count], regions) for index, each in enumerate(detectors)]
    workers = [ThreadPoolExecutor(1) for _ in streams]
    pending: deque[Future[Iterable[Row]]] = deque()
    try:
        for index in range(len(jobs)):
            pending.append(workers[index % count].submit(streams[index % count].__next__))
            if len(pending) > 2 * count * detectors[0].max_batch:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        for worker in workers:
            worker.shutdown(cancel_futures=True)
