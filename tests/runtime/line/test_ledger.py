"""The ledger's rules one by one, with a camera that does as the test says."""

import pytest

from normocc.runtime import BackendError, NormoccError
from normocc.runtime._line.parts import Cause
from normocc.runtime.model_file import open_model
from tests.runtime.line.simulation import Engine, number_of
from tests.tiny_graph import write_tiny_graph


def outline(rows):
    return [(row.get("part"), row.get("frames"), "error" in row) for row in rows]


def test_a_trigger_is_an_edge_that_clears_the_last_result_at_once(simulate):
    line = simulate(trigger="software")
    assert line.inspect().ok
    line.write(0, 1, 0)  # As a PLC that writes in every cycle.
    assert (line.read().part, line.read().ok, line.read().ready) == (1, 1, 0)
    line.write(0, 0)
    line.write(0, 1)
    assert (line.read().part, line.read().valid, line.read().ok) == (2, 0, 0)
    # A third while the second waits. The second's good frame is not the third's.
    assert vars(line.inspect()).items() >= {"part": 3, "ng": 1, "cause": Cause.NOT_READY}.items()
    assert sorted(outline(line.rows())) == [(1, None, False), (2, None, False), (3, None, True)]


def test_a_frame_that_comes_too_late_is_not_the_next_parts(simulate):
    line = simulate(trigger="software")
    line.write(0, 1)
    line.run()
    assert line.read().cause == Cause.LATE and "No frame" in line.rows()[0]["error"]
    line.camera.send(line.frame())
    assert not line.inspect(is_bad=True).ok
    assert vars(line.inspect(is_bad=True)).items() >= {"ng": 1, "error": 0}.items()


def test_every_hardware_trigger_is_counted_in_order_though_frames_are_lost_or_dropped(simulate):
    line = simulate(trigger="hardware", queue=2)
    for pixels, number in (line.frame(), 65534), (None, 65535), (line.frame(), 3):
        line.camera.send(pixels, number)
    line.run()
    assert outline(line.rows()) == [(1, None, False), (2, None, True), (4, 2, True), (5, None, False)]
    for number in range(4, 104):
        line.camera.send(line.frame(), number)
        line.step_source()
    line.run()
    assert outline(line.rows())[4:] == [(6, None, False), (7, None, False), (105, 98, True)]
    assert (line.read().part, line.read().cause) == (105, Cause.DROPPED)


def test_a_frame_that_lay_in_the_cameras_buffer_is_as_old_as_that(simulate):
    line = simulate(trigger="hardware")
    line.camera.send(line.frame())
    line.time += 1.5
    line.run()
    assert line.read().cause == Cause.LATE


@pytest.mark.parametrize("where", ["scoring", "storing"])
def test_a_verdict_past_the_deadline_is_an_error_everywhere(where, simulate):
    line, meanwhile = simulate(trigger="software"), []
    line.delays[where], line.on_pause = 1.5, lambda: meanwhile.append((line.read().cause, line.rows()))
    assert line.inspect().cause == Cause.LATE and meanwhile == [(Cause.LATE, [])]
    assert "deadline" in line.rows()[0]["error"] and line.station.record.counts() == {
        "ok": 0,
        "ng": 0,
        "error": 1,
    }


def test_parts_through_a_long_fault_of_the_record_get_their_rows_and_take_little_memory(simulate):
    line = simulate()
    line.is_disk_full = True
    for _ in range(500):
        line.camera.send(line.frame())
        line.run(steps=1)
    assert line.read().cause == Cause.NOT_RECORDED
    line.is_disk_full = False
    line.run()
    assert outline(line.rows()) == [*((number, None, True) for number in range(1, 100)), (500, 401, True)]


def test_a_backend_that_fails_gives_ng_and_stops_the_station(simulate, monkeypatch):
    def fail(*_):
        raise BackendError("The device is lost.") from RuntimeError()

    line = simulate(trigger="software")
    monkeypatch.setattr(Engine, "run", fail)
    assert vars(line.inspect()).items() >= {"ok": 0, "ng": 1, "cause": Cause.NOT_SCORED}.items()
    assert line.station.stop.is_set() and not line.read().ready


def test_a_recipe_number_switches_models_and_an_unknown_one_passes_nothing(simulate, tiny_graph, tmp_path):
    strict = write_tiny_graph(tmp_path / "strict.onnx", threshold=0.01)
    line = simulate(trigger="software", recipes={1: tiny_graph, 7: strict})
    for recipe, expected in (7, (7, 0, 0)), (9, (0, 0, Cause.NO_MODEL)), (1, (1, 1, 0)), (0, (1, 1, 0)):
        line.write(0, 0, 0, recipe)
        assert line.read().ready == (recipe == 0)
        line.run(5)
        answer = line.inspect()
        assert (answer.recipe, answer.ok, answer.cause) == expected
    while line.station.writer.write_next():
        pass
    assert line.station.pictures.count(9, "good") == 1

    stored = tmp_path / f"data/models/{open_model(strict).digest[:16]}.onnx"
    stored.unlink()
    line.write(2, 7)
    line.run()
    assert line.read().faults == 2 and not line.inspect().ok
    stored.write_bytes(strict.read_bytes())
    line.run(12, steps=24)
    assert (line.read().faults, line.read().recipe) == (0, 7)


def test_models_are_swapped_without_losing_a_part_and_three_are_kept(simulate, tmp_path):
    line = simulate()
    for threshold in 0.6, 0.7, None, 0.8:
        line.camera.send(line.frame())
        line.step_source()
        if threshold:
            model = open_model(write_tiny_graph(tmp_path / f"{threshold}.onnx", threshold=threshold))
            line.station.models.install(1, model, line.station.writer.last_frames(1), is_confirmed=False)
        else:
            line.station.models.go_to(1, None, None)
        line.run()
    assert [row["threshold"] for row in line.rows()] == [0.6, 0.7, 0.6, 0.8]
    line.stop()
    models = line.start().station.models
    assert models.current.entry.name == "0.8.onnx", "a restart with the same command undoes no upload"
    for name in "0.6.onnx", "0.7.onnx":
        models.go_to(1, None, None)
        assert models.current.entry.name == name
    with pytest.raises(NormoccError, match="no earlier model"):
        models.go_to(1, None, None)
    assert len(list(tmp_path.glob("data/models/*"))) == 3


def test_drift_reaches_its_register_and_its_baseline_outlasts_a_restart(simulate):
    line = simulate()
    for is_bad in [False] * 60 + [True] * 210:
        line.camera.send(line.frame(is_bad))
        line.run(steps=1)
    baseline = line.station.models.current.drift.baseline
    line.stop(is_killed=True)
    assert line.start().read().drift and "Nearly every part" in line.station.status()["drift"]
    assert baseline and line.station.models.current.drift.baseline == baseline


def test_a_triggered_stream_passes_over_what_was_buffered_or_under_way(simulate):
    line = simulate(trigger="software")
    line.camera.can_fire, line.camera.lag = False, 0.1
    line.write(0, 1)
    # Two come within the lag. The third ends a stall, and the two that are buffered behind it are as old.
    for was_buffered in False, False, False, True, True, False, False, False:
        line.camera.send(line.frame())
        line.camera.frames.append(line.camera.frames.pop()._replace(was_buffered=was_buffered))
        line.run(0.04, steps=1)
    assert [number_of(row) for row in line.rows()] == [7]
