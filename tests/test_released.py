"""A program written against a released commit keeps working, and nothing new is public by accident."""

import json
import pickle
import re
import subprocess
import sys
from functools import reduce
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import pytest

from normocc.runtime._compat.moved import MOVED, present_name
from tests import outputs, surface
from tests.runtime.samples import python

ROOT = Path(__file__).parents[1]
RELEASES = [json.loads(path.read_text()) for path in sorted(ROOT.glob("tests/fixtures/released/*.json"))]
PACKAGES = [f"normocc.{folder}" for folder in surface.FOLDERS]


def released(kind):
    rows = [row for release in RELEASES for row in release.get(kind, {}).items()]
    return pytest.mark.parametrize(("module", "expected"), rows, ids=[name for name, _ in rows])


def takes_the_same_calls(old, new):
    def split(words):
        end = next((index for index, word in enumerate(words) if word.startswith("*")), len(words))
        return words[:end], set(words[end:]) - {"*"}

    (old_order, old_named), (new_order, new_named) = split(old), split(new)
    added = {*new_order[len(old_order) :], *new_named} - old_named
    return (
        new_order[: len(old_order)] == old_order
        and old_named <= {*new_order, *new_named}
        and all("=" in word or word.startswith("*") for word in added)
    )


@pytest.mark.parametrize(
    ("new", "holds"),
    [
        ("a b=1 c=2 * k=1 j=2", True),
        ("b=1 a * k=1", False),
        ("a b=2 * k=1", False),
        ("a b=1", False),
        ("a b=1 * k=1 j", False),
    ],
)
def test_a_changed_signature_is_told_from_a_longer_one(new, holds):
    assert takes_the_same_calls(["a", "b=1", "*", "k=1"], new.split()) == holds


@released("names")
def test_every_name_and_parameter_is_still_there(module, expected):
    for name, old in expected.items():
        *owners, last = name.split(".")
        owner = reduce(getattr, owners, import_module(module))
        assert hasattr(owner, last) or last in owner.__annotations__, name
        if old is not None:
            assert takes_the_same_calls(old, surface.parameters(getattr(owner, last))), name


@released("flags")
def test_every_flag_takes_what_it_took(module, expected):
    now = surface.flags(surface.command_of(surface.main_of(module)))
    for name, old in expected.items():
        assert now[name]["takes"] in (old["takes"], old["takes"].replace("one", "many")), name
        assert now[name]["required"] <= old["required"], name
        assert not now[name]["choices"] or set() < set(old["choices"]) <= set(now[name]["choices"]), name


@pytest.mark.parametrize("module", sorted({name for release in RELEASES for name in release["programs"]}))
@pytest.mark.slow
def test_every_program_still_runs(module, tiny_graph, tmp_path):
    word, answer = "--help", "Example: "
    if module.endswith(".startup"):  # The child process of normocc-bench.
        word, answer = json.dumps([str(tiny_graph), "cpu", 1, 1, [96, 64], True, str(tmp_path)]), "["
    done = subprocess.run([sys.executable, "-m", module, word], capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.startswith(answer)


def test_every_json_field_route_and_register_is_as_it_was(loopback_only, tmp_path):
    pytest.importorskip("starlette", reason="the extra `line` is not installed")
    stations = [each["station"] for each in RELEASES if "station" in each]
    asked = sorted({route for each in stations for route in each["routes"]})
    fields, routes, registers = outputs.of_station(tmp_path, asked)
    fields |= outputs.of_commands(tmp_path)
    assert routes == asked and all(each["registers"] == registers for each in stations)
    for release in RELEASES:
        for name, old in release.get("fields", {}).items():
            assert not set(old) - fields[name], name


def test_an_old_name_gives_the_module_itself():
    for old, new in MOVED.items():
        assert find_spec(old) and find_spec(new)
        if not old.endswith(("worker", "train.modes", "studies")):
            assert import_module(old) is import_module(new) and sys.modules[old].__spec__.name == new
    assert pickle.loads(b"cnormocc.runtime.jobs\nJob\n.") is import_module("normocc.runtime.archive.jobs").Job
    with pytest.raises(ModuleNotFoundError):
        import_module("normocc.runtime.absent")


def test_every_way_to_import_an_old_name_works_in_a_new_process():
    done = python("""
        import normocc.runtime
        assert normocc.runtime.resize.resize and not hasattr(normocc.runtime, "absent")
        from normocc.runtime import jobs
        import normocc.runtime.rows as rows
        import normocc.benchmarks.metrics
        from normocc.benchmarks.demo import *
        from normocc.export.building import distances
        from normocc.train.modes import Modes, rounds
        from normocc.benchmarks.studies import growth
        import normocc.runtime.backends.base as base, normocc.train.modes.closed_form
        assert distances.add_triangular and rounds.train_modes and growth.main
        assert base is normocc.runtime._backends.base and normocc.train.modes.closed_form.Modes is Modes
        assert jobs.Job and rows.as_text and normocc.benchmarks.metrics.auroc and COUNTS and main
    """)
    assert done.returncode == 0, done.stderr


def test_a_module_that_became_a_package_shares_its_settings():
    from normocc.benchmarks import demo
    from normocc.benchmarks.demo import command

    before = command.SIZE
    with mock.patch("normocc.benchmarks.demo.SIZE", (1, 2)):
        assert command.SIZE == demo.SIZE == (1, 2)
    assert command.SIZE == demo.SIZE == before and "main" in dir(demo)


def test_whatever_is_new_is_declared_or_internal():
    known = {
        (present_name(module), name)
        for release in RELEASES
        for module, names in release["names"].items()
        for name in names
    }
    declared = {name for package in PACKAGES for name in import_module(package).__all__}
    new = [
        (module, name)
        for module, names in surface.names().items()
        for name in names
        if (module, name) not in known and name.partition(".")[0] not in declared
    ]
    assert not new


def test_the_docs_list_exactly_the_declared_names():
    listed = {}
    for line in (ROOT / "docs/python-api.md").read_text().splitlines():
        if line.startswith("| ") and "`" in line:
            package, names = (re.findall(r"`([\w.]+)`", cell) for cell in line.split("|")[1:3])
            listed.setdefault(package[0] if package else list(listed)[-1], set()).update(names)
    assert listed == {package: set(import_module(package).__all__) for package in PACKAGES}


def test_the_packages_import_without_torch_until_it_is_needed():
    done = python("""
        import sys
        import normocc.export.command, normocc.train.command
        from normocc.benchmarks import *
        assert "export" in dir(normocc.export) and "torch" not in sys.modules
    """)
    assert done.returncode == 0, done.stderr
