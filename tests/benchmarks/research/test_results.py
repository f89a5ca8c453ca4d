import json

import click
import pytest

from normocc.benchmarks._research.results import add_results, results_option
from normocc.runtime._cli.command import command, run
from normocc.runtime._cli.params import SIZE


@command("measure", "data")
@click.argument("data", nargs=-1)
@click.option("--size", type=SIZE)
@click.option("--seconds", default=3)
@results_option
def measure(arguments):
    print("Measured.")
    add_results(arguments.output, arguments.seconds)
    return 0


def test_runs_add_up_under_their_commands_and_no_path_is_kept(tmp_path):
    output = tmp_path / "results.json"
    for words in (
        [f"{tmp_path}/a b/", f"set={tmp_path}/c", "--size", "4x3"],
        ["--seconds", "1"],
        ["--seconds=1"],
    ):
        assert run(measure, [*words, "-o", str(output)]) == 0
    content = json.loads(output.read_text())
    figures = {name: entry["figures"] for name, entry in content.items()}
    assert figures == {"measure 'a b' set=c --size 4x3": 3, "measure --seconds 1": 1}
    assert all(
        entry["conditions"]["cpu"] and "onnxruntime" in entry["versions"] for entry in content.values()
    )


def test_another_file_is_left_as_it_is(tmp_path, capsys):
    (tmp_path / "mine.json").write_text('{"a": 1}')
    assert run(measure, ["-o", str(tmp_path / "mine.json")]) == 1
    assert (
        "not a results file" in capsys.readouterr().err and (tmp_path / "mine.json").read_text() == '{"a": 1}'
    )


@pytest.mark.parametrize("name", ["mine.json", "folder.json", "mine.json/inside.json"])
def test_a_file_that_cannot_take_the_results_is_refused_before_the_run(name, tmp_path, capsys):
    (tmp_path / "mine.json").write_text("[]")
    (tmp_path / "folder.json").mkdir()
    assert run(measure, ["-o", str(tmp_path / name)]) == 1
    said = capsys.readouterr()
    assert name in said.err and not said.out
