import importlib.util
import os
from pathlib import Path

import pytest

from normocc.runtime import NormoccError
from normocc.runtime.archive.jobs import Job
from normocc.runtime.archive.journal import Journal, stamp
from normocc.runtime.archive.row_files import read_rows

JOBS = [Job(name) for name in "abc"]


@pytest.fixture(params=["out.jsonl", "out.parquet"])
def output(request, tmp_path, monkeypatch):
    if request.param.endswith("parquet") and not importlib.util.find_spec("pyarrow"):
        pytest.skip("PyArrow is not installed")
    monkeypatch.chdir(tmp_path)
    for job in JOBS:
        Path(job.path).write_text("frame")
    return Path(request.param)


def record(output, path, finish=False, **row):
    journal = Journal(output, "model", 0.5)
    journal.add([{"path": path, **(row or {"score": 0.1, "threshold": 0.5})}], [stamp(path)])
    if finish:
        journal.finish()
    return journal


@pytest.mark.parametrize("finish", [False, True])
def test_scores_are_skipped_and_errors_tried_again(output, finish):
    record(output, "a")
    journal = record(output, "b", finish, error="b: is empty.")
    assert journal.remaining(JOBS, regions=False) == JOBS[1:]
    assert journal.remaining([Job(os.path.abspath("a"))], regions=False) == []
    record(output, "b", finish=True)
    assert [(row["path"], "score" in row) for row in read_rows(output)] == [("a", True), ("b", True)]
    assert sorted(os.listdir()) == ["a", "b", "c", output.name]


def test_a_changed_file_and_missing_extras_are_not_done(output):
    journal = record(output, "a", finish=True)
    assert journal.remaining(JOBS[:1], regions=True)
    assert journal.remaining([Job("a", "a.map.png")], regions=False)
    assert not record(output, "a", score=0.1, threshold=0.5, regions=[]).remaining(JOBS[:1], regions=True)
    Path("a").write_text("another frame")
    assert journal.remaining(JOBS[:1], regions=False)


@pytest.mark.parametrize("finish", [False, True])
@pytest.mark.parametrize(("model", "threshold"), [("other", 0.5), ("model", 0.5000001)])
def test_results_of_another_model_or_threshold_are_refused(output, finish, model, threshold):
    record(output, "a", finish)
    with pytest.raises(NormoccError, match="another model or threshold"):
        Journal(output, model, threshold).remaining(JOBS, regions=False)


@pytest.mark.parametrize("content", [b"notes", b"[1]\n", b"\xff\xfe\xfa"])
def test_a_foreign_file_is_left_alone(output, content):
    output.write_bytes(content)
    with pytest.raises(NormoccError, match="cannot be read as results"):
        Journal(output, "model", 0.5).remaining(JOBS, regions=False)
    assert output.read_bytes() == content
