"""What every command shares."""

import importlib.metadata
import shlex

import click
import pytest

from normocc.runtime._cli.command import Group, command, run
from normocc.runtime._cli.params import COUNT
from tests import surface

COMMANDS = [name for name, source in surface.public_modules() if "\ndef main(" in source]


@pytest.fixture
def parsed():
    seen = []

    @command("inner", "inner a")
    @click.argument("files", nargs=-1)
    @click.option("-o", "--output")
    @click.option("--batch", type=COUNT, multiple=True)
    @click.option("--batch-size")
    @click.option("--json", is_flag=True)
    def inner(arguments):
        seen.append({name: value for name, value in vars(arguments).items() if value})
        return 7

    @click.group("outer", cls=Group, commands=[inner], example="m inner")
    @click.argument("model")
    @click.option("--threads")
    def outer(**_):
        pass

    def parse(call, grouped=False):
        assert run(outer if grouped else inner, shlex.split(call)) == 7
        return seen.pop()

    return parse


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("a --batch 1 b --batch=8", {"files": ("a", "b"), "batch": (1, 8)}),
        ("--out x --js", {"output": "x", "json": True}),
        ("--batch-s=4", {"batch_size": "4"}),
        ("-o=x", {"output": "x"}),
        ("-ox=y a", {"output": "x=y", "files": ("a",)}),
        ("-o x -o y", {"output": "y"}),
        ("--output=--json", {"output": "--json"}),
        ("-o -1 '- a.png' -", {"output": "-1", "files": ("- a.png", "-")}),
        ("'--output=a b' '-oc d'", {"output": "c d"}),
        ("--json -- --json --", {"json": True, "files": ("--json", "--")}),
    ],
)
def test_every_released_spelling_of_a_call(parsed, call, expected):
    assert parsed(call) == expected


@pytest.mark.parametrize("call", ["m --threads 2 inner --js a", "--thr=2 m inner a --json"])
def test_a_groups_options_may_follow_its_arguments(parsed, call):
    assert parsed(call, grouped=True) == {"model": "m", "threads": "2", "json": True, "files": ("a",)}


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("-o --json", "-o needs a value"),
        ("--output", "--output needs a value"),
        ("--bat 1", "--batch or --batch-size"),
        ("--absent", "--absent"),
        ("--json=1", "--json"),
        ("--batch 0", "'0' is not a whole number above 0"),
    ],
)
def test_a_wrong_call_names_its_cause_and_exits_with_2(parsed, capsys, call, cause):
    with pytest.raises(SystemExit, match=r"^2$"):
        parsed(call)
    out, err = capsys.readouterr()
    assert not out and "inner: error: " in err and cause in err


@pytest.mark.parametrize("module", COMMANDS)
def test_every_command_has_a_version_and_a_help_that_opens_with_a_valid_example(module, capsys):
    def printed(flag):
        with pytest.raises(SystemExit, match=r"^0$"):
            importlib.import_module(module).main([flag])
        return capsys.readouterr().out

    assert printed("--version") == f"normocc {importlib.metadata.version('normocc')}\n"
    entry, text = surface.command_of(module), printed("--help")
    assert text.startswith(f"Example: {entry.name} {entry.example}\n") and text == printed("-h")
    assert isinstance(entry.make_context(entry.name, shlex.split(entry.example)), click.Context)
