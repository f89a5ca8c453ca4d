"""A child of `fork` ends, with a score or a clear error, whatever its parent was doing."""

import os
from importlib.util import find_spec

import pytest

from tests.runtime.samples import GRAPH, python

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
PARENT = """
    import os, signal, sys, threading, time
    import numpy as np
    from normocc.runtime import BackendError, Detector

    def fork(work):
        if not (child := os.fork()):
            signal.alarm(30)
            print(work(), flush=True)
            sys.exit(7)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7

    def score_and_close(detector):
        with detector:
            return abs(detector(frame).score / expected - 1) < 1e-4

    def refuses():
        detector.engine.name = "cuda"
        try:
            detector(frame)
        except BackendError as error:
            return "spawn" in str(error)

    def keep_scoring():
        while is_busy:
            detector(frame)

    frame = np.random.default_rng(0).integers(0, 256, (900, 900, 3), np.uint8)
    opened = lambda: Detector(sys.argv[1], sys.argv[2], threads=4)
    detector = opened()
    expected = detector(frame).score
    time.sleep(1.1)
    fork(lambda: True)
    fork(lambda: score_and_close(detector))
    fork(refuses)
    is_busy = True
    (busy := threading.Thread(target=keep_scoring)).start()
    try:
        for _ in range(int(sys.argv[3])):
            fork(lambda: score_and_close(detector))
    finally:
        is_busy = False
    busy.join()
    detector.close()
    fork(lambda: score_and_close(opened()))
"""


@pytest.mark.parametrize("backend", ["cpu", "openvino"])
def test_the_child_scores_and_ends(backend):
    if backend == "openvino" and not find_spec("openvino"):
        pytest.skip("OpenVINO is not installed")
    done = python(PARENT, GRAPH, backend, os.environ.get("NORMOCC_FORKS", "3"))
    assert done.returncode == 0 and set(done.stdout.split()) == {"True"}, done.stderr
