"""The trial of one backend. It runs in a process of its own, and tells each step as a line of JSON."""

import json
import logging
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from normocc.runtime import Detector, NormoccError
from normocc.runtime._backends.advice import ON_CPU
from normocc.runtime._backends.base import Backend
from normocc.runtime._backends.reference import check_batch, check_references, tolerance_of
from normocc.runtime._cli.console import reporting
from normocc.runtime._imaging.levels import as_counts
from normocc.runtime._imaging.resize import resize
from normocc.runtime.errors import MissingBackendError
from normocc.runtime.model_file import ModelFile, open_model

Facts = dict[str, Any]
_THREADS = 3  # Two to contend for one detector, and one with its own.
_LEAST_RUNS = 10  # However slow the device, a median takes this many.


class _Trial:
    def __init__(self, model: ModelFile, backend: str, seconds: float) -> None:
        self._model, self._backend, self._seconds = model, backend, seconds

    def start(self) -> Facts:
        began = time.perf_counter()
        self.detector = Detector(self._model, self._backend)
        seconds, engine = time.perf_counter() - began, self.detector.engine
        return {
            "precision": engine.precision,
            "start_s": seconds,
            "reference_error": check_references(engine, self._model),
            "reference_limit": tolerance_of(engine, self._model),
        }

    def batches(self) -> Facts:
        """Each size comes back after others, since a GPU then replays what it captured."""
        sizes = sorted({1, min(3, self.detector.max_batch), self.detector.max_batch})
        for turn in range(1 if self._backend in ON_CPU else 3):
            for size in sizes:
                self._compare(self.detector.engine, size, turn)
        self._compare(self.detector.engine, 1, 0, with_map=False)
        return {"batch_sizes": sizes}

    def threads(self) -> Facts:
        """Other threads take turns at this detector, while one more opens and uses its own."""

        def shared(first: int) -> None:
            with self.detector._lock:
                self._compare(self.detector.engine, 1, first)

        def own() -> None:
            with Detector(self._model, self._backend, threads=1) as other:
                self._compare(other.engine, 1, 0)

        with ThreadPoolExecutor(_THREADS) as pool:
            for each in [pool.submit(own), *(pool.submit(shared, first) for first in range(2 * _THREADS))]:
                each.result()
        return {"threads": _THREADS}

    def reload(self) -> Facts:
        self.detector.close()
        began = time.perf_counter()
        self.detector = Detector(self._model, self._backend)
        return {
            "reload_s": time.perf_counter() - began,
            "reloaded_from_cache": self.detector.engine.is_from_cache,
        }

    def timing(self) -> Facts:
        """From a frame of the training size in memory to its score and map."""
        card = self._model.card
        times: list[float] = []
        frame = as_counts(resize(card.references[0].frame, card.frame_size), card.levels)
        self.detector(frame)
        while len(times) < _LEAST_RUNS or sum(times) < self._seconds:
            began = time.perf_counter()
            _ = self.detector(frame).anomaly_map
            times.append(time.perf_counter() - began)
        p50, p99 = 1000 * np.percentile(times, [50, 99], method="inverted_cdf")
        return {
            "p50_ms": p50,
            "p99_ms": p99,
            "runs": len(times),
            "conditions": self.detector.engine.conditions(),
        }

    def close(self) -> Facts:
        self.detector.close()
        return {}

    def _compare(self, engine: Backend, size: int, first: int, with_map: bool = True) -> None:
        references = self._model.card.references
        chosen = [references[(first + index) % len(references)] for index in range(size)]
        check_batch(engine, self._model, chosen, with_map)


class _Warnings(logging.Handler):
    def __init__(self, tell: Callable[..., None]) -> None:
        super().__init__(logging.WARNING)
        self._tell = tell

    def emit(self, record: logging.LogRecord) -> None:
        self._tell(warning=record.getMessage())


def _run(path: str, backend: str, seconds: str) -> int:
    # Libraries print to stdout as they please, so the answers get a copy of it to themselves.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def tell(**facts: Any) -> None:
        print(json.dumps(facts), file=answers, flush=True)

    log = logging.getLogger("normocc")
    # The report shows the warnings, and which backend is the fastest.
    log.handlers[-1].addFilter(lambda record: record.levelno < logging.WARNING and record.module != "_advice")
    log.addHandler(_Warnings(tell))
    try:
        trial = _Trial(open_model(path), backend, float(seconds))
        for step in (trial.start, trial.batches, trial.threads, trial.reload, trial.timing, trial.close):
            tell(step=step.__name__)
            tell(**step())
        tell(status="passed", step=None)
    except MissingBackendError as error:
        tell(status="missing", error=str(error))
    except NormoccError as error:
        tell(status="failed", error=str(error))
    except Exception as error:
        tell(status="failed", error=f"{error!r}. Install this backend again, or report it with --json.")
    return 0


def main() -> int:
    return reporting(lambda: _run(*sys.argv[1:]))
