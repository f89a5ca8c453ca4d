"""Scoring in a child process, so that a file which ends its process costs only its own row."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from normocc.runtime._archive.jobs import Job
from normocc.runtime._archive.journal import stamp
from normocc.runtime.errors import NormoccError

Reply = dict[str, Any]
"""`rows`, their `stamps`, the `backend` and `messages`; or `failure` and `messages`."""
Scorer = Callable[[Sequence[Job]], Reply]

_scorer: Scorer


def _start(make: Callable[[], Scorer]) -> None:
    global _scorer
    _scorer = make()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _score(jobs: Sequence[Job]) -> Reply:
    return _scorer(jobs)


class Apart:
    """A `Scorer` that runs the one from `make` in a child, and starts another when that dies."""

    def __init__(self, make: Callable[[], Scorer]) -> None:
        self._make = make
        self._child: ProcessPoolExecutor | None = None

    def __call__(self, jobs: Sequence[Job]) -> Reply:
        whole = self._ask([])
        if whole is None:
            raise NormoccError(
                "A worker dies as it opens the model. Give it more memory, or use another backend."
            )
        for job in jobs if "failure" not in whole else ():
            # Twice, since one death may have another cause.
            reply = self._ask([job]) or self._ask([job]) or _crashed(job)
            for key in ("rows", "stamps", "messages"):
                whole[key] += reply.get(key, [])
            whole |= {"failure": reply["failure"]} if "failure" in reply else {}
        return whole

    def _ask(self, jobs: Sequence[Job]) -> Reply | None:
        if self._child is None:
            self._child = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (self._make,))
        try:
            return self._child.submit(_score, jobs).result()
        except BrokenProcessPool:
            self._child = None
            return None


def _crashed(job: Job) -> Reply:
    error = f"{job.path}: ends the process that reads it, so it is not scored. Save it again, or reduce it."
    return {"rows": [{"path": job.path, "error": error}], "stamps": [stamp(job.path)]}
