"""The C test programs, under sanitizers."""

import re

import pytest

from tests.runtime.c.fuzz.seeds import write_seeds
from tests.runtime.c.tools import TESTS, run

CASES = re.findall(r"CASE\((?!function)(\w+)\)", (TESTS / "api_test.c").read_text())


@pytest.mark.parametrize("case", CASES)
def test_api_keeps_its_promises_and_prints_nothing(sanitized, tiny_graph, case):
    done = run(sanitized / "api_test", tiny_graph, case)
    assert done.stdout + done.stderr == ""


def test_threads_do_not_race(under_thread_sanitizer, tiny_graph):
    assert under_thread_sanitizer.run(under_thread_sanitizer.folder / "api_test", tiny_graph, "threads") == ""


@pytest.mark.parametrize("target", ["card", "pnm", "frames"])
def test_fuzz_targets_survive_variations_of_their_seeds(sanitized, tmp_path, target):
    write_seeds(tmp_path)
    assert run(sanitized / f"fuzz_{target}", *sorted((tmp_path / target).iterdir())).stderr == ""
