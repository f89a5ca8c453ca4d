"""The C test programs, under sanitizers."""

import re

import pytest

from tests.runtime.c.fuzz.seeds import write_seeds
from tests.runtime.c.tools import TESTS, cmake_build, run

CASES = re.findall(r"CASE\((?!function)(\w+)\)", (TESTS / "api_test.c").read_text())


@pytest.mark.parametrize("case", CASES)
def test_api_keeps_its_promises_and_prints_nothing(sanitized, tiny_graph, case):
    done = run(sanitized / "api_test", tiny_graph, case)
    assert done.stdout + done.stderr == ""


def test_threads_do_not_race(configured, tiny_graph, tmp_path):
    folder = cmake_build(TESTS, tmp_path / "build", *configured, "-DSANITIZE=thread", target="api_test")
    # ONNX Runtime is not instrumented, so its own locks cannot be seen. A fixed address layout suits
    # older sanitizers on kernels that randomise more bits.
    command = ["setarch", "-R", folder / "api_test", tiny_graph, "threads"]
    assert run(*command, TSAN_OPTIONS="ignore_noninstrumented_modules=1").stderr == ""


@pytest.mark.parametrize("target", ["card", "pnm", "frames"])
def test_fuzz_targets_survive_variations_of_their_seeds(sanitized, tmp_path, target):
    write_seeds(tmp_path)
    assert run(sanitized / f"fuzz_{target}", *sorted((tmp_path / target).iterdir())).stderr == ""
