import importlib.util
import os
from pathlib import Path

import pytest

from normocc.runtime import NormoccError
from normocc.runtime._archive.jobs import Job
from normocc.runtime._archive.journal import Journal, stamp
from normocc.runtime._archive.row_files import read_rows, write_rows

JOBS = [Job(name) for name in "abc"]


@pytest.fixture(params=["out.jsonl", "out.csv", "out.parquet"])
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


@pytest.mark.parametrize("from_first_release", [False, True])
def test_resuming_in_another_folder_neither_repeats_nor_replaces_a_row(output, from_first_release):
    output = output.absolute()
    record(output, "a", finish=True, score=0.9, threshold=0.5)
    if from_first_release:
        write_rows(
            output, [{k: v for k, v in row.items() if k != "absolute_path"} for row in read_rows(output)]
        )
    assert not Journal(output, "model", 0.5).remaining([Job("a")], regions=False)
    os.mkdir("other")
    os.chdir("other")
    Path("a").write_text("another part")
    journal = Journal(output, "model", 0.5)
    assert journal.remaining([Job("a")], regions=False)
    assert from_first_release or not journal.remaining([Job("../a")], regions=False)
    record(output, "a", finish=True, score=0.1, threshold=0.5)
    assert [row["score"] for row in read_rows(output)] == [0.9, 0.1]


def test_a_files_frames_are_done_and_replaced_together(output):
    def record_frames(*outcomes):
        journal = Journal(output, "model", 0.5)
        journal.add(
            [{"path": "a", "frame": at, **each} for at, each in enumerate(outcomes)],
            [stamp("a")] * len(outcomes),
        )
        journal.finish()
        return journal.remaining(JOBS[:1], regions=False)

    scored = {"score": 0.1, "threshold": 0.5}
    assert record_frames(scored, {"error": "a: is cut."}, scored)
    assert not record_frames(scored, scored) and [row["frame"] for row in read_rows(output)] == [0, 1]
